#include "manager/model/record_codec.h"

#include "manager/messages/json.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

template <class T>
Result<void> decode_into(Records& records, const Table<T>& table, const Record& record) {
  const std::string id = record.key.substr(table.prefix().size());
  std::shared_ptr<T> value;
  if (record.value) TRY(from_json(*record.value, *(value = std::make_shared<T>()), UnknownFields::kRefuse));
  if constexpr (requires { value->id(); }) {
    if (value && value->id() != id) return fail(ErrorCode::kCorrupt, "it has the id {}", quote(value->id()));
  }
  if constexpr (std::is_same_v<T, v1::Volume>) {
    if (value) value->clear_revision();
  }
  records.set<T>(id, {std::move(value), record.version});
  return {};
}

Result<void> decode(Records& records, const Record& record) {
  std::optional<Result<void>> decoded;
  Records::for_each_table(records, [&](const auto& table) {
    if (record.key.starts_with(table.prefix())) decoded = decode_into(records, table, record);
  });
  if (decoded) return *decoded;

  records.other_versions.set(record.key, record.value ? record.version : kAbsent);
  if (record.key == kLeaderKey) records.leader = record.value.value_or("");
  if (record.key == kBackupTargetKey)
    return from_json(record.value.value_or("{}"), records.backup_target = {}, UnknownFields::kRefuse);
  if (record.key != kSettingsKey) return {};
  v1::Settings stored;
  TRY(from_json(record.value.value_or("{}"), stored, UnknownFields::kRefuse));
  records.settings.MergeFrom(stored);
  return {};
}

}  // namespace

Result<void> decode_record(Records& records, const Record& record) {
  const Result<void> decoded = decode(records, record);
  if (decoded) return {};
  return fail(ErrorCode::kCorrupt, "the record {} is damaged: {}", printable(record.key),
              decoded.error().message());
}

Result<void> check_record(const Record& record) {
  Records unused;
  return decode_record(unused, record);
}

}  // namespace drover
