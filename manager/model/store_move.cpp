#include "manager/model/store_move.h"

#include <algorithm>

#include "manager/messages/json.h"
#include "manager/model/record_codec.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Each is followed by the same token in both stores.
constexpr std::string_view kArriving = "arriving ";
constexpr std::string_view kMoved = "moved ";
constexpr const char* kRestoring = "restoring";

bool is_guard(const Record& record) { return record.key.starts_with(kGuardPrefix); }

Record format_in(const Listing& listing) {
  const auto found = std::ranges::find(listing.records, kFormatKey, &Record::key);
  return found == listing.records.end() ? Record{kFormatKey, ""} : *found;
}

Result<void> set_format(Store& store, Record& format, const std::string& value) {
  format.version = TRY(store.commit({{{kFormatKey, format.version}}, {{kFormatKey, value}}}));
  return {};
}

// In transactions that any store takes.
Result<void> write_all(Store& store, const std::map<std::string, std::optional<std::string>>& writes,
                       Revision format) {
  Transaction batch{{{kFormatKey, format}}};
  std::size_t bytes = 0;
  for (const auto& [key, value] : writes) {
    const std::size_t size = key.size() + (value ? value->size() : 0);
    if (batch.writes.size() == kMaxWrites ||
        (!batch.writes.empty() && bytes + size > kComfortableTransactionBytes)) {
      TRY(store.commit(batch));
      batch.writes.clear();
      bytes = 0;
    }
    batch.writes[key] = value;
    bytes += size;
  }
  if (!batch.writes.empty()) TRY(store.commit(batch));
  return {};
}

Result<std::string> marked_as_restored(const std::string& record) {
  v1::Volume volume;
  TRY(from_json(record, volume, UnknownFields::kRefuse));
  volume.mutable_bookkeeping()->set_restored(true);
  return to_compact_json(volume);
}

}  // namespace

Result<void> check_format(const std::string& value) {
  if (value == kFormat) return {};
  if (value.starts_with(kMoved))
    return fail(ErrorCode::kRefused, "the store's records have been moved to another store");
  if (value.starts_with(kArriving))
    return fail(ErrorCode::kRefused, "a move into the store has not finished; run `drover store move` again");
  if (value == kRestoring)
    return fail(ErrorCode::kRefused,
                "a restore into the store has not finished; run `drover store restore` again");
  return fail(ErrorCode::kUnsupported, "the store's records have format {}, which needs a newer Drover",
              quote(value));
}

Result<std::size_t> move_records(Store& from, Store& to) {
  const Listing source = TRY(from.list(""));
  const Listing target = TRY(to.list(""));
  for (const Listing* each : {&source, &target}) {
    if (std::ranges::count(each->records, kLeaderKey, &Record::key) > 0)
      return fail(ErrorCode::kRefused, "a manager is running on one of the stores; stop it first");
  }
  Record ours = format_in(source);
  Record theirs = format_in(target);
  const std::string our_format = ours.value.value_or("");
  const std::string their_format = theirs.value.value_or("");
  if (ours.version == kAbsent) return fail(ErrorCode::kRefused, "the store to move from has no records");
  const bool is_resumed = their_format.starts_with(kArriving);
  if (!target.records.empty() && !is_resumed)
    return fail(ErrorCode::kRefused, "the store to move to is not empty");

  if (!is_resumed || our_format != std::string{kMoved} + their_format.substr(kArriving.size())) {
    TRY(check_format(our_format));
    const std::string token = random_uuid();
    TRY(set_format(to, theirs, std::string{kArriving} + token));
    std::map<std::string, std::optional<std::string>> writes;
    for (const Record& record : target.records) writes[record.key] = std::nullopt;
    for (const Record& record : source.records) writes[record.key] = record.value;
    writes.erase(kFormatKey);
    TRY(write_all(to, writes, theirs.version));
    TRY(set_format(from, ours, std::string{kMoved} + token));
  }
  TRY(set_format(to, theirs, kFormat));
  return source.records.size() - 1 - std::ranges::count_if(source.records, is_guard);
}

Result<RecordCopy> copy_records(Store& store) {
  RecordCopy records{{kFormatKey, kFormat}};
  for (Listing listing = TRY(store.list("")); Record & record : listing.records) {
    if (record.key != kLeaderKey && !is_guard(record) && record.value)
      records[record.key] = std::move(*record.value);
  }
  return records;
}

Result<void> restore_records(RecordCopy records, Store& to) {
  TRY(check_format(records[kFormatKey]));
  const Listing target = TRY(to.list(""));
  if (std::ranges::count(target.records, kLeaderKey, &Record::key) > 0)
    return fail(ErrorCode::kRefused, "a manager is running on the store; stop it first");
  Record format = format_in(target);
  if (!target.records.empty() && format.value != kRestoring)
    return fail(ErrorCode::kRefused,
                "the store is not empty; restore into a new one, and keep this one until that works");

  std::map<std::string, std::optional<std::string>> writes;
  for (const Record& record : target.records) writes[record.key] = std::nullopt;
  for (auto& [key, value] : records) {
    TRY(check_record({key, value}));
    writes[key] = key.starts_with(kVolumePrefix) ? TRY(marked_as_restored(value)) : std::move(value);
  }
  writes.erase(kFormatKey);
  writes.erase(kLeaderKey);
  TRY(set_format(to, format, kRestoring));
  TRY(write_all(to, writes, format.version));
  return set_format(to, format, kFormat);
}

}  // namespace drover
