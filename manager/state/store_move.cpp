#include "manager/state/store_move.h"

#include <algorithm>

#include "manager/state/migration.h"
#include "manager/state/store_batches.h"
#include "sparse/base/random.h"

namespace drover {
namespace {

bool is_guard(const Record& record) { return record.key.starts_with(kGuardPrefix); }

// A move's token ends in the records' format, which the move takes out of the source. The first release's has
// none.
std::string format_in_token(const std::string& token) {
  const std::size_t space = token.find(' ');
  return space == std::string::npos ? "1" : token.substr(space + 1);
}

Result<std::string> marked_as_restored(const std::string& stored) {
  record::Volume volume;
  TRY(from_json(stored, volume, UnknownFields::kRefuse));
  volume.mutable_status()->set_restored(true);
  return to_compact_json(volume);
}

// In a format that a manager runs on.
Result<std::vector<Record>> checked_records_of(const RecordCopy& copy, const std::string& format) {
  std::vector<Record> records;
  for (const auto& [key, value] : copy) records.push_back({key, value});
  if (needs_migration(format)) return migrate_records(records);
  TRY(check_format(format));
  Records unused;
  TRY(decode_records(unused, records));
  return records;
}

}  // namespace

Result<std::size_t> move_records(Store& from, Store& to) {
  const Listing source = TRY(from.list(""));
  const Listing target = TRY(to.list(""));
  if (has_leader(source) || has_leader(target))
    return fail(ErrorCode::kRefused, "a manager is running on one of the stores; stop it first");
  Record ours = format_in(source);
  Record theirs = format_in(target);
  const std::string our_format = ours.value.value_or("");
  const std::string their_format = theirs.value.value_or("");
  if (ours.version == kAbsent) return fail(ErrorCode::kRefused, "the store to move from has no records");
  const bool is_resumed = their_format.starts_with(kArriving);
  if (!target.records.empty() && !is_resumed)
    return fail(ErrorCode::kRefused, "the store to move to is not empty");
  std::string token = is_resumed ? their_format.substr(kArriving.size()) : "";
  if (!is_resumed || our_format != std::string{kMoved} + token) {
    if (!needs_migration(our_format)) TRY(check_format(our_format));
    token = random_uuid() + " " + our_format;
    TRY(set_format(to, theirs, std::string{kArriving} + token));
    KeyWrites writes;
    for (const Record& record : target.records) writes[record.key] = std::nullopt;
    for (const Record& record : source.records) writes[record.key] = record.value;
    writes.erase(kFormatKey);
    TRY(write_all(to, writes, theirs));
    TRY(set_format(from, ours, std::string{kMoved} + token));
  }
  TRY(set_format(to, theirs, format_in_token(token)));
  return source.records.size() - 1 - std::ranges::count_if(source.records, is_guard);
}

Result<RecordCopy> copy_records(Store& store) {
  RecordCopy records{{kFormatKey, std::to_string(kClusterVersion)}};
  for (Listing listing = TRY(store.list("")); Record & record : listing.records) {
    if (record.key != kLeaderKey && record.key != kProposalKey && !is_guard(record) && record.value)
      records[record.key] = std::move(*record.value);
  }
  return records;
}

Result<void> restore_records(RecordCopy records, Store& to) {
  const std::string saved_format = records[kFormatKey];
  const std::vector<Record> checked = TRY(checked_records_of(records, saved_format));
  const Listing target = TRY(to.list(""));
  if (has_leader(target))
    return fail(ErrorCode::kRefused, "a manager is running on the store; stop it first");
  Record format = format_in(target);
  if (!target.records.empty() && format.value != kRestoring)
    return fail(ErrorCode::kRefused,
                "the store is not empty; restore into a new one, and keep this one until that works");
  KeyWrites writes;
  for (const Record& record : target.records) writes[record.key] = std::nullopt;
  for (const auto& [key, value, version] : checked)
    writes[key] = key.starts_with(kVolumePrefix) ? TRY(marked_as_restored(value.value_or(""))) : value;
  writes.erase(kFormatKey);
  writes.erase(kLeaderKey);
  TRY(set_format(to, format, kRestoring));
  TRY(write_all(to, writes, format));
  return set_format(to, format, std::to_string(std::max(kFirstClusterVersion, version_in(saved_format))));
}

}  // namespace drover
