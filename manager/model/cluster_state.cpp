#include "manager/model/cluster_state.h"

#include "manager/model/event_log.h"
#include "manager/model/json.h"
#include "manager/model/store_move.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr const char* kSettingsKey = "settings";
constexpr const char* kNodePrefix = "nodes/";
constexpr const char* kImagePrefix = "images/";
constexpr const char* kBackupPrefix = "backups/";
constexpr const char* kEventLogPrefix = "events/";
constexpr const char* kBackupTargetKey = "backup-target";
constexpr Duration kConflictTimeout = std::chrono::seconds{5};
constexpr Duration kLongestRun = std::chrono::milliseconds{250};
constexpr Duration kGapBetweenRuns = std::chrono::milliseconds{30};
// After this a watch is taken to hang, and the records are read anew.
constexpr Duration kWatchTimeout = std::chrono::milliseconds{500};
constexpr Duration kFollowRetryPause = std::chrono::seconds{1};

template <class T>
void store_in(Records& records, const std::string& key, std::optional<T> value, Revision version) {
  if constexpr (std::is_same_v<T, v1::Volume>) {
    if (value) value->set_revision(version);
  }
  records.set(key, std::move(value));
}

template <class T>
Result<void> decode_as(Records& records, std::string_view prefix, const Record& record) {
  if (!record.key.starts_with(prefix)) return {};
  const std::string key = record.key.substr(prefix.size());
  std::optional<T> value;
  if (record.value) TRY(from_json(*record.value, value.emplace(), UnknownFields::kRefuse));
  if constexpr (requires { value->id(); }) {
    if (value && value->id() != key) return fail(ErrorCode::kCorrupt, "it has the id {}", quote(value->id()));
  }
  store_in(records, key, std::move(value), record.version);
  return {};
}

Result<void> decode_into(Records& records, const Record& record) {
  if (record.key == kSettingsKey) {
    v1::Settings stored;
    TRY(from_json(record.value.value_or("{}"), stored, UnknownFields::kRefuse));
    records.settings.MergeFrom(stored);
  }
  if (record.key == kBackupTargetKey)
    TRY(from_json(record.value.value_or("{}"), records.backup_target = {}, UnknownFields::kRefuse));
  TRY(decode_as<v1::Backup>(records, kBackupPrefix, record));
  TRY(decode_as<v1::EventList>(records, kEventLogPrefix, record));
  TRY(decode_as<v1::Volume>(records, kVolumePrefix, record));
  TRY(decode_as<v1::Node>(records, kNodePrefix, record));
  return decode_as<v1::Image>(records, kImagePrefix, record);
}

Result<void> decode_or_name(Records& records, const Record& record) {
  const Result<void> decoded = decode_into(records, record);
  if (decoded) return {};
  return fail(ErrorCode::kCorrupt, "the record {} is damaged: {}", printable(record.key),
              decoded.error().message());
}

// Drops the changes that change nothing.
template <class T>
void encode(const Table<T>& table, const char* prefix, std::map<std::string, std::optional<T>>& changes,
            Transaction& transaction) {
  std::erase_if(changes, [&table](const auto& change) {
    const T* before = find_in(table, change.first);
    return change.second ? before != nullptr && are_equal(*before, *change.second) : before == nullptr;
  });
  for (const auto& [key, value] : changes)
    transaction.writes[prefix + key] = value ? std::optional{to_json(*value)} : std::nullopt;
}

Transaction encode(const Records& records, Changes& changes) {
  Transaction transaction{.conditions = {{kFormatKey, records.revision}}, .may_be_lost = changes.may_be_lost};
  encode(records.volumes, kVolumePrefix, changes.volumes, transaction);
  encode(records.nodes, kNodePrefix, changes.nodes, transaction);
  encode(records.images, kImagePrefix, changes.images, transaction);
  encode(records.backups, kBackupPrefix, changes.backups, transaction);
  encode(records.event_logs, kEventLogPrefix, changes.event_logs, transaction);
  if (changes.backup_target) transaction.writes[kBackupTargetKey] = to_json(*changes.backup_target);
  if (changes.settings) transaction.writes[kSettingsKey] = to_json(*changes.settings);
  return transaction;
}

Records with_changes(Records records, Changes changes, Revision revision) {
  records.revision = revision;
  for (auto& [key, value] : changes.volumes) store_in(records, key, std::move(value), revision);
  for (auto& [key, value] : changes.nodes) store_in(records, key, std::move(value), revision);
  for (auto& [key, value] : changes.images) store_in(records, key, std::move(value), revision);
  for (auto& [key, value] : changes.backups) store_in(records, key, std::move(value), revision);
  for (auto& [key, value] : changes.event_logs) store_in(records, key, std::move(value), revision);
  if (changes.backup_target) records.backup_target = *changes.backup_target;
  if (changes.settings) records.settings = *changes.settings;
  return records;
}

}  // namespace

Result<void> check_record(const Record& record) {
  Records unused;
  return decode_or_name(unused, record);
}

Result<std::unique_ptr<ClusterState>> ClusterState::open(Store& store) {
  auto state = std::make_unique<ClusterState>(store);
  TRY(state->reload());
  state->follower_ = std::jthread{std::bind_front(&ClusterState::follow, state.get())};
  return state;
}

ClusterState::View ClusterState::view() {
  const std::scoped_lock lock{view_mutex_};
  return view_;
}

ClusterState::View ClusterState::await_change(const Records& known, Clock::time_point deadline,
                                              const std::stop_token& stop) {
  std::unique_lock lock{view_mutex_};
  changed_.wait_until(lock, stop, deadline, [&] { return view_->revision != known.revision; });
  return view_;
}

void ClusterState::publish(Records records) {
  View made = std::make_shared<const Records>(std::move(records));
  const std::scoped_lock lock{view_mutex_};
  view_.swap(made);
  changed_.notify_all();
}

Result<void> ClusterState::apply(Records records, const std::vector<Record>& changed) {
  const Revision known = records.revision;
  for (const Record& record : changed) {
    if (record.key != kFormatKey || record.version <= known) continue;
    TRY(check_format(record.value.value_or("")));
    records.revision = record.version;
  }
  for (const Record& record : changed) {
    if (record.version > known) TRY(decode_or_name(records, record));
  }
  publish(std::move(records));
  return {};
}

Result<void> ClusterState::reload() {
  const Listing listing = TRY(store_.list(""));
  listed_at_ = listing.revision;
  return apply({}, listing.records);
}

Result<void> ClusterState::catch_up() {
  const Listing format = TRY(store_.list(kFormatKey));
  const Revision latest = format.records.empty() ? kAbsent : format.records.front().version;
  std::unique_lock viewing{view_mutex_};
  if (changed_.wait_for(viewing, kWatchTimeout, [&] { return view_->revision >= latest; })) return {};
  viewing.unlock();
  const std::scoped_lock writing{write_mutex_};
  return view()->revision >= latest ? Result<void>{} : reload();
}

// Another manager is always a revision behind a leader that commits without a break.
void ClusterState::leave_room_for_others() {
  if (Clock::now() - run_began_ > kLongestRun) std::this_thread::sleep_until(last_commit_ + kGapBetweenRuns);
  if (Clock::now() - last_commit_ >= kGapBetweenRuns) run_began_ = Clock::now();
}

Result<ClusterState::View> ClusterState::update(const Edit& edit, Leadership* leadership) {
  for (const Clock::time_point deadline = Clock::now() + kConflictTimeout;;) {
    std::unique_lock lock{write_mutex_};
    if (leadership != nullptr && store_.is_shared()) leave_room_for_others();
    if (leadership != nullptr && !leadership->holds())
      return fail(ErrorCode::kDenied, "this manager no longer leads");
    View before = view();
    Changes changes;
    TRY(edit(*before, changes));
    const std::vector<NewEvent> new_events = extend_event_logs(*before, changes, WallClock::now());
    Transaction transaction = encode(*before, changes);
    if (transaction.writes.empty()) return before;
    transaction.writes[kFormatKey] = kFormat;
    if (leadership != nullptr) leadership->guard(transaction);
    const Result<Revision> revision = store_.commit(transaction);
    last_commit_ = Clock::now();
    if (revision) {
      publish(with_changes(*before, std::move(changes), *revision));
      log_events(new_events);
      return view();
    }
    if (revision.error().code() != ErrorCode::kRefused)
      return revision.error().while_doing("write to the store");
    lock.unlock();
    TRY(catch_up());
    // With no other write in between, it was the leader's condition that failed.
    if (leadership != nullptr && view()->revision == before->revision) leadership->give_up();
    if (Clock::now() > deadline) return fail(ErrorCode::kUnavailable, "the store is too busy; try again");
  }
}

// Takes in other writers' changes, and our own that were reported as failed but have happened.
void ClusterState::follow(const std::stop_token& stop) {
  std::unique_lock first{write_mutex_};
  Revision seen = listed_at_;
  first.unlock();
  while (!stop.stop_requested()) {
    const Result<Listing> changes = store_.watch("", seen, stop);
    if (stop.stop_requested()) return;
    if (changes && changes->revision <= view()->revision) {
      seen = changes->revision;
      continue;
    }
    std::unique_lock lock{write_mutex_};
    const Result<void> applied = changes ? apply(*view(), changes->records) : reload();
    if (applied) seen = changes ? changes->revision : listed_at_;
    lock.unlock();
    log_if_failed(applied);
    if ((!applied || !changes) && !sleep_until(Clock::now() + kFollowRetryPause, stop)) return;
  }
}

}  // namespace drover
