#include "manager/state/record_codec.h"

#include "manager/model/cluster_version.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

template <class T>
Result<T> parse_json(const std::string& text) {
  T message;
  TRY(from_json(text, message, UnknownFields::kRefuse));
  return message;
}

template <class T>
Result<T> parse_record(const std::string& text, ChildRecords& children) {
  if constexpr (std::is_same_v<T, Volume>) {
    return children.assemble(TRY(parse_json<record::Volume>(text)));
  } else if constexpr (std::is_same_v<T, Backup>) {
    const auto stored = TRY(parse_json<record::Backup>(text));
    return Backup{stored.id(), stored.spec(), stored.status(), Verification{stored.verification()}};
  } else if constexpr (std::is_same_v<T, Image>) {
    const auto stored = TRY(parse_json<record::Image>(text));
    return Image{stored.id(), stored.spec(), stored.status()};
  } else {
    return parse_json<T>(text);
  }
}

template <class T>
Result<void> decode_into(Records& records, const Table<T>& table, const Record& record) {
  const std::string id = record.key.substr(table.prefix().size());
  std::shared_ptr<const T> value;
  if (record.value) value = std::make_shared<const T>(TRY(parse_record<T>(*record.value, records.children)));
  if constexpr (requires { value->id.empty(); }) {
    if (value && value->id != id) return fail(ErrorCode::kCorrupt, "it has the id {}", quote(value->id));
  }
  records.set<T>(id, {std::move(value), record.version});
  return {};
}

Result<void> decode_child(Records& records, const Record& record) {
  std::shared_ptr<const record::Child> child;
  if (record.value)
    child = std::make_shared<const record::Child>(TRY(parse_json<record::Child>(*record.value)));
  records.children.set(record.key.substr(kChildPrefix.size()), std::move(child));
  return {};
}

Result<void> decode_single_key(Records& records, const Record& record) {
  records.other_versions.set(record.key, record.value ? record.version : kAbsent);
  if (record.key == kLeaderKey) records.leader = record.value.value_or("");
  if (record.key == kFormatKey) records.cluster_version = version_in(record.value.value_or(""));
  if (record.key == kProposalKey) records.proposed_version = version_in(record.value.value_or(""));
  if (record.key == kBackupTargetKey)
    records.backup_target = TRY(parse_json<v1::BackupTarget>(record.value.value_or("{}")));
  if (record.key == kSettingsKey)
    records.settings.MergeFrom(TRY(parse_json<v1::Settings>(record.value.value_or("{}"))));
  return {};
}

Result<void> decode(Records& records, const Record& record) {
  std::optional<Result<void>> decoded;
  Records::for_each_table(records, [&](const auto& table) {
    if (record.key.starts_with(table.prefix())) decoded = decode_into(records, table, record);
  });
  if (!decoded)
    decoded = (record.key.starts_with(kChildPrefix) ? decode_child : decode_single_key)(records, record);
  if (*decoded) return {};
  return fail(ErrorCode::kCorrupt, "the record {} is damaged: {}", printable(record.key),
              decoded->error().message());
}

template <class T>
Result<void> overlay(Records& records, const Table<T>& table, const Record& ahead) {
  const std::string id = ahead.key.substr(table.prefix().size());
  const Stored<T>* known = table.find(id);
  if (known == nullptr || known->version != ahead.version) return {};
  ChildRecords none;
  auto record = std::make_shared<const T>(TRY(parse_record<T>(ahead.value.value_or(""), none)));
  records.set<T>(id, {std::move(record), known->version, known->unsaved_changes + 1});
  return {};
}

}  // namespace

record::Backup to_stored(const Backup& backup) {
  record::Backup stored;
  stored.set_id(backup.id);
  *stored.mutable_spec() = backup.spec;
  *stored.mutable_status() = backup.status;
  if (!backup.verification.exists()) return stored;
  *stored.mutable_verification()->mutable_spec() = backup.verification.spec;
  *stored.mutable_verification()->mutable_status() = backup.verification.status;
  return stored;
}

record::Image to_stored(const Image& image) {
  record::Image stored;
  stored.set_id(image.id);
  *stored.mutable_spec() = image.spec;
  *stored.mutable_status() = image.status;
  return stored;
}

std::size_t encode_volume(ChildRecords& children, const std::string& id, const Volume* volume, bool is_new,
                          std::size_t room, KeyWrites& writes) {
  ChildRecords::Writes changed{room};
  std::optional<std::string>& own = writes[std::string{kVolumePrefix} + id] = std::nullopt;
  volume == nullptr ? children.remove(id, changed)
                    : void(own = to_compact_json(children.store(*volume, is_new, changed)));
  for (const auto& [key, child] : changed.by_key)
    writes[std::string{kChildPrefix} + key] = child ? std::optional{to_compact_json(*child)} : std::nullopt;
  return room - changed.by_key.size();
}

Result<void> decode_records(Records& records, std::span<const Record> changed) {
  // A volume is assembled last, and only its latest record matches the children as they then are.
  std::map<std::string, const Record*> volumes;
  for (const Record& record : changed) {
    if (record.key.starts_with(kVolumePrefix)) {
      volumes[record.key.substr(kVolumePrefix.size())] = &record;
      continue;
    }
    TRY(decode(records, record));
    if (!record.key.starts_with(kChildPrefix)) continue;
    const std::string key = record.key.substr(kChildPrefix.size());
    volumes.try_emplace(key.substr(0, key.find('/')), nullptr);
  }
  for (const auto& [id, record] : volumes) {
    if (record != nullptr) TRY(decode(records, *record));
    if (!records.volumes.contains(id)) records.children.note_absent(id);
  }
  return {};
}

Result<void> decode_progress(Records& records, const Record& ahead) {
  Result<void> decoded;
  Records::for_each_table(records, [&](const auto& table) {
    if (ahead.key.starts_with(table.prefix())) decoded = overlay(records, table, ahead);
  });
  return decoded;
}

}  // namespace drover
