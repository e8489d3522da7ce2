#include "manager/state/commit_batch.h"

#include "manager/messages/json.h"
#include "manager/state/record_codec.h"

namespace drover {
namespace {

using Writes = KeyWrites;

// Gives whether anything has changed. Without `writes` the changes are only of progress. The volumes' keys
// are left for write_volumes().
template <class T>
bool apply(Records& records, const Table<T>& table, Changes& changes, Writes* writes) {
  bool has_changed = false;
  for (auto& [id, value] : changes.of<T>()) {
    const Stored<T>* known = table.untracked().find(id);
    if (value ? known != nullptr && are_equal(**known, *value) : known == nullptr) continue;
    has_changed = true;
    Stored<T> next = known == nullptr ? Stored<T>{} : *known;
    ++next.unsaved_changes;
    if (writes != nullptr) {
      std::optional<std::string>& text = (*writes)[table.key_of(id)];
      if (value && !std::is_same_v<T, Volume>) text = to_compact_json(to_stored(*value));
    }
    next.record = value ? std::make_shared<const T>(std::move(*value)) : nullptr;
    for (const std::string& guard : records.set(id, std::move(next))) {
      if (writes != nullptr) (*writes)[guard] = "";
    }
  }
  return has_changed;
}

// Last, since their children take up whatever room the transaction has left.
void write_volumes(const Records& before, Records& after, Writes& writes) {
  std::vector<std::string> ids;
  for (const auto& [key, value] : writes) {
    if (key.starts_with(kVolumePrefix)) ids.push_back(key.substr(kVolumePrefix.size()));
  }
  std::size_t room = kMaxWrites - std::min(kMaxWrites, writes.size());
  for (const std::string& id : ids)
    room = encode_volume(after.children, id, find_in(after.volumes, id), !before.volumes.contains(id), room,
                         writes);
}

// A manager that has not been upgraded yet would refuse the records.
Result<void> check_fit(const Records& records, Changes& changes) {
  if (records.cluster_version >= kClusterVersion) return {};
  Result<void> fits;
  const auto check = [&](const auto& record) {
    if (record && fits) fits = check_fits_version(to_stored(*record), records.cluster_version);
  };
  Records::for_each_table(records, [&]<class T>(const Table<T>& /*table*/) {
    for (const auto& [id, record] : changes.of<T>()) check(record);
  });
  check(changes.settings);
  check(changes.backup_target);
  return fits;
}

bool is_condition(const std::string& written_key) {
  return !written_key.starts_with(kGuardPrefix) && !written_key.starts_with(kChildPrefix) &&
         written_key != kFormatKey;
}

std::size_t bytes_in(const Writes& writes) {
  std::size_t bytes = 0;
  for (const auto& [key, value] : writes) bytes += key.size() + (value ? value->size() : 0);
  return bytes;
}

}  // namespace

bool CommitBatch::has_room_for(const ReadSet& reads, const Writes& writes) const {
  const auto is_new = [this](const std::string& key) { return !reads_.keys.contains(key); };
  return writes_.empty() ||
         (!reads.is_everything && !reads_.is_everything &&
          reads_.keys.size() + std::ranges::count_if(reads.keys, is_new) <= kMaxConditions &&
          writes_.size() + writes.size() <= kMaxWrites &&
          bytes_in(writes_) + bytes_in(writes) <= kComfortableTransactionBytes);
}

Result<CommitBatch::Admission> CommitBatch::add(const RecordEdit& edit, WallTime now) {
  ReadSet reads{{kSettingsKey, kBackupTargetKey}};
  Changes changes;
  records_.track(&reads);
  const Result<void> edited = edit(records_, changes);
  std::vector<NewEvent> events = edited ? extend_event_logs(records_, changes, now) : std::vector<NewEvent>{};
  records_.track(nullptr);
  TRY(edited);
  TRY(check_fit(records_, changes));

  Records after = records_;
  Writes writes;
  Writes* const stored = changes.is_progress && events.empty() ? nullptr : &writes;
  bool has_changed = false;
  Records::for_each_table(after,
                          [&](const auto& table) { has_changed |= apply(after, table, changes, stored); });
  if (changes.settings) writes[kSettingsKey] = to_compact_json(after.settings = *changes.settings);
  if (changes.backup_target)
    writes[kBackupTargetKey] = to_compact_json(after.backup_target = *changes.backup_target);
  if (changes.rewrites_format) writes.try_emplace(kFormatKey);
  for (const std::string& id : changes.tidied_volumes) writes.try_emplace(after.volumes.key_of(id));
  write_volumes(records_, after, writes);

  if (!writes.empty()) {
    for (const auto& [key, value] : writes) {
      if (is_condition(key)) reads.keys.insert(key);
    }
    reads.is_everything |= reads.keys.size() > kMaxConditions;
    if (!has_room_for(reads, writes)) return Admission::kNoRoom;
    reads_.keys.merge(reads.keys);
    reads_.is_everything |= reads.is_everything;
    for (auto& [key, value] : writes) writes_[key] = std::move(value);
    std::ranges::move(events, std::back_inserter(events_));
  }
  has_changes_ |= has_changed || !writes.empty();
  records_ = std::move(after);
  return writes.empty() ? Admission::kInMemory : Admission::kWritten;
}

Transaction CommitBatch::transaction() const {
  Transaction transaction{.writes = writes_};
  const std::string version = std::to_string(base_->cluster_version);
  transaction.writes[kFormatKey] = version;
  const Revision format = base_->version_of(kFormatKey);
  if (reads_.is_everything || format == kAbsent) {
    transaction.conditions[kFormatKey] = format;
    return transaction;
  }
  transaction.required_values[kFormatKey] = version;
  for (const std::string& key : reads_.keys) transaction.conditions[key] = base_->version_of(key);
  return transaction;
}

Records CommitBatch::finish(Revision revision) && {
  if (writes_.empty()) return std::move(records_);
  records_.revision = revision;
  records_.other_versions.set(kFormatKey, revision);
  for (const auto& write : writes_) {
    const std::string& key = write.first;
    records_.unsaved.erase(key);
    bool is_in_table = key.starts_with(kChildPrefix);
    Records::for_each_table(records_, [&](auto& table) {
      if (!key.starts_with(table.prefix())) return;
      is_in_table = true;
      const std::string id = key.substr(table.prefix().size());
      if (const auto* stored = table.find(id)) table.set(id, {stored->record, revision});
    });
    if (!is_in_table) records_.other_versions.set(key, revision);
  }
  return std::move(records_);
}

}  // namespace drover
