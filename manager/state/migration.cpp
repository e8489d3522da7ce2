#include "manager/state/migration.h"

#include "manager/state/format_1.h"
#include "manager/state/store_batches.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

constexpr Duration kOldLeaderCheckInterval = std::chrono::milliseconds{250};

template <class Old, class New>
Result<void> convert(const Record& record, KeyWrites& writes) {
  const std::string text = record.value.value_or("");
  // No record of format 1 can be read as one of format 2 with another meaning.
  if (New migrated; from_json(text, migrated, UnknownFields::kRefuse)) return {};
  Old old;
  TRY(from_json(text, old, UnknownFields::kRefuse));
  const auto converted = TRY(from_format_1(old));
  if constexpr (std::is_same_v<Old, v1::Volume>) {
    if (record.key != std::string{kVolumePrefix} + old.id())
      return fail(ErrorCode::kCorrupt, "it has the id {}", quote(old.id()));
    ChildRecords children;
    encode_volume(children, converted.id, &converted, true, SIZE_MAX, writes);
  } else {
    writes[record.key] = to_compact_json(to_stored(converted));
  }
  return {};
}

Result<void> convert(const Record& record, KeyWrites& writes) {
  if (record.key.starts_with(kVolumePrefix)) return convert<v1::Volume, record::Volume>(record, writes);
  if (record.key.starts_with(kBackupPrefix)) return convert<v1::Backup, record::Backup>(record, writes);
  if (record.key.starts_with(kImagePrefix)) return convert<v1::Image, record::Image>(record, writes);
  if (record.key.starts_with(kNodePrefix)) return convert<v1::Node, record::Node>(record, writes);
  if (record.key.starts_with(kEventLogPrefix))
    return convert<v1::EventList, record::EventLog>(record, writes);
  return {};
}

// One attempt. It fails with kRefused if another manager has come between.
Result<void> rewrite(Store& store, const Listing& listing) {
  KeyWrites writes;
  for (Record& record : TRY(migrate_records(listing.records))) writes[record.key] = std::move(record.value);
  for (const Record& record : listing.records) {
    if (writes[record.key] == record.value) writes.erase(record.key);
  }
  Record format = format_in(listing);
  if (format.value != kMigrating) {
    format.version = TRY(
        store.commit({{{kFormatKey, format.version}, {kLeaderKey, kAbsent}}, {{kFormatKey, kMigrating}}}));
  }
  // So each volume keeps its old record until its children are stored.
  static_assert(kChildPrefix < kVolumePrefix);
  TRY(write_all(store, writes, format));
  TRY(set_format(store, format, std::to_string(kFirstClusterVersion)));
  log_info("migrated the store's records from format 1 to format {}", kFirstClusterVersion);
  return {};
}

}  // namespace

Result<std::vector<Record>> migrate_records(std::span<const Record> records) {
  KeyWrites values;
  for (const Record& record : records) values[record.key] = record.value;
  for (const Record& record : records) {
    if (const Result<void> converted = convert(record, values); !converted)
      return fail(ErrorCode::kCorrupt, "the record {} is damaged: {}", printable(record.key),
                  converted.error().message());
  }
  std::vector<Record> migrated;
  for (auto& [key, value] : values) migrated.push_back({key, std::move(value)});
  Records unused;
  TRY(decode_records(unused, migrated));
  return migrated;
}

Result<void> migrate_store(Store& store, const std::stop_token& stop) {
  for (bool has_waited = false;;) {
    const std::string format = format_in(TRY(store.list(kFormatKey))).value.value_or("");
    if (!needs_migration(format)) return {};
    if (format != kMigrating && has_leader(TRY(store.list(kLeaderKey)))) {
      if (!std::exchange(has_waited, true))
        log_warning("waiting to migrate the store until the managers of the first release have stopped");
      TRY(sleep_until(monotonic_now() + kOldLeaderCheckInterval, stop));
      continue;
    }
    const Listing listing = TRY(store.list(""));
    if (!needs_migration(format_in(listing).value.value_or(""))) return {};
    if (Result<void> rewritten = rewrite(store, listing);
        rewritten || rewritten.error().code() != ErrorCode::kRefused)
      return std::move(rewritten).while_doing("migrate the store");
  }
}

}  // namespace drover
