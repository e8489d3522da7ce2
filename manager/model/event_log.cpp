#include "manager/model/event_log.h"

#include "manager/model/backup.h"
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
      const Volume* live = records_.volume_named(backup->spec.volume());
      const std::string& owner =
          live != nullptr && is_backup_of(*backup, *live) ? live->id : backup->spec.volume_id();
      for (const ChangeEvent& each : events_between(find_in(records_.backups, id), *backup))
        tell(owner, backup->spec.volume(), each);
    }
    for (const auto& [id, volume] : changes_.volumes) {
      if (const Volume* gone = volume ? nullptr : find_in(records_.volumes, id)) close_log(*gone);
    }
    return std::move(news_);
  }

 private:
  record::EventLog& event_log_of(const std::string& id) {
    std::optional<record::EventLog>& event_log = changes_.event_logs[id];
    if (event_log) return *event_log;
    const record::EventLog* stored = find_in(records_.event_logs, id);
    return event_log.emplace(stored == nullptr ? record::EventLog{} : *stored);
  }

  void tell(const std::string& id, const std::string& name, const ChangeEvent& change_event) {
    record::EventLog::Entry& event = news_.emplace_back(name).event;
    *event.mutable_time() = now_;
    event.set_job(change_event.job);
    event.set_message(shortened(change_event.message));
    event.set_warning(change_event.is_warning());
    if (!records_.volumes.contains(id) && !changes_.volumes.contains(id)) return;
    auto& events = *event_log_of(id).mutable_items();
    *events.Add() = event;
    while (events.size() > kMaxEvents) {
      const bool drops_warning =
          std::ranges::count_if(events, &record::EventLog::Entry::warning) > kProtectedWarnings;
      events.erase(std::ranges::find(events, drops_warning, &record::EventLog::Entry::warning));
    }
  }

  void close_log(const Volume& volume) {
    // The other side of a recovery has the events of this name.
    if (!volume.status.successor_id().empty() || !volume.predecessor_id().empty()) {
      changes_.event_logs[volume.id] = std::nullopt;
      return;
    }
    tell(volume.id, volume.name(), {.job = word::kVolume, .message = "deleted"});
    record::EventLog& log = event_log_of(volume.id);
    log.set_volume(volume.name());
    *log.mutable_deleted() = now_;
  }

  void follow(const Volume* before, const Volume& after) {
    // An adoption may bring back a deleted volume's id.
    if (before == nullptr && records_.event_logs.contains(after.id)) {
      event_log_of(after.id).clear_volume();
      event_log_of(after.id).clear_deleted();
    }
    // A recovery builds another volume, which continues the event log when it takes the name.
    if (before != nullptr && before->status.hidden() && !after.status.hidden()) {
      if (const record::EventLog* earlier = find_in(records_.event_logs, before->predecessor_id()))
        event_log_of(after.id) = *earlier;
    }
    for (const ChangeEvent& each : events_between(before, after)) tell(after.id, after.name(), each);
    const Volume* source = find_in(records_.volumes, after.clone.spec.source_id());
    if (before == nullptr && source != nullptr) {
      tell(source->id, source->name(),
           {.job = word::kClone,
            .message = fmt::format("cloned to {} ({})", after.name(), word_of(after.spec.clone_mode()))});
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
