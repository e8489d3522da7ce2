#include "manager/model/event_log.h"

#include "manager/messages/backups.h"
#include "manager/model/change_events.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kLongestMessage = 400;

std::string shortened(const std::string& message) {
  if (message.size() <= kLongestMessage) return message;
  std::size_t end = kLongestMessage;
  while ((message[end] & 0xc0) == 0x80) --end;  // Not within a character.
  return message.substr(0, end) + "...";
}

class EventRecorder {
 public:
  EventRecorder(const Records& records, Changes& changes, WallTime now)
      : records_{records}, changes_{changes}, now_{stamp_of(now)} {}

  std::vector<NewEvent> run() && {
    for (const auto& [id, volume] : changes_.volumes) {
      if (volume) follow(find_in(records_.volumes, id), *volume);
    }
    for (const auto& [id, backup] : changes_.backups) {
      if (!backup) continue;
      // A recovery gives a volume another id.
      const v1::Volume* live = records_.volume_named(backup->volume());
      const std::string& owner =
          live != nullptr && is_backup_of(*backup, *live) ? live->id() : backup->volume_id();
      for (const ChangeEvent& each : events_between(find_in(records_.backups, id), *backup))
        tell(owner, backup->volume(), each);
    }
    for (const auto& [id, volume] : changes_.volumes) {
      if (const v1::Volume* gone = volume ? nullptr : find_in(records_.volumes, id)) close_log(*gone);
    }
    return std::move(news_);
  }

 private:
  v1::EventList& event_log_of(const std::string& id) {
    std::optional<v1::EventList>& event_log = changes_.event_logs[id];
    if (event_log) return *event_log;
    const v1::EventList* stored = find_in(records_.event_logs, id);
    return event_log.emplace(stored == nullptr ? v1::EventList{} : *stored);
  }

  void tell(const std::string& id, const std::string& name, const ChangeEvent& change_event) {
    v1::Event& event = news_.emplace_back(name).event;
    *event.mutable_time() = now_;
    event.set_job(change_event.job);
    event.set_message(shortened(change_event.message));
    event.set_warning(change_event.is_warning());
    if (!records_.volumes.contains(id) && !changes_.volumes.contains(id)) return;
    auto& events = *event_log_of(id).mutable_items();
    *events.Add() = event;
    while (events.size() > kMaxEvents) {
      const bool drops_warning = std::ranges::count_if(events, &v1::Event::warning) > kProtectedWarnings;
      events.erase(std::ranges::find(events, drops_warning, &v1::Event::warning));
    }
  }

  void close_log(const v1::Volume& volume) {
    // The other side of a recovery has the events of this name.
    if (!volume.bookkeeping().successor_id().empty() || !volume.bookkeeping().predecessor_id().empty()) {
      changes_.event_logs[volume.id()] = std::nullopt;
      return;
    }
    tell(volume.id(), volume.name(), {.job = word::kVolume, .message = "deleted"});
    v1::EventList& log = event_log_of(volume.id());
    log.set_volume(volume.name());
    *log.mutable_deleted() = now_;
  }

  void follow(const v1::Volume* before, const v1::Volume& after) {
    // An adoption may bring back a deleted volume's id.
    if (before == nullptr && records_.event_logs.contains(after.id())) {
      event_log_of(after.id()).clear_volume();
      event_log_of(after.id()).clear_deleted();
    }
    // A recovery builds another volume, which continues the event log when it takes the name.
    if (before != nullptr && before->hidden() && !after.hidden()) {
      if (const v1::EventList* earlier = find_in(records_.event_logs, before->bookkeeping().predecessor_id()))
        event_log_of(after.id()) = *earlier;
    }
    for (const ChangeEvent& each : events_between(before, after)) tell(after.id(), after.name(), each);
    const v1::Volume* source = find_in(records_.volumes, after.clone_status().source_id());
    if (before == nullptr && source != nullptr) {
      tell(source->id(), source->name(),
           {.job = word::kClone,
            .message = fmt::format("cloned to {} ({})", after.name(), after.clone_mode())});
    }
  }

  const Records& records_;
  Changes& changes_;
  const Stamp now_;
  std::vector<NewEvent> news_;
};

}  // namespace

std::vector<NewEvent> extend_event_logs(const Records& records, Changes& changes, WallTime now) {
  return EventRecorder{records, changes, now}.run();
}

void log_events(const std::vector<NewEvent>& new_events) {
  for (const auto& [volume, event] : new_events) {
    const LogScope scope{{volume, event.job()}};
    log_line(event.warning() ? LogLevel::kWarning : LogLevel::kInfo, event.message());
  }
}

}  // namespace drover
