#include "engine/replica/records.h"

#include <nlohmann/json.hpp>

#include <algorithm>
#include <array>

#include "sparse/base/hash.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Json = nlohmann::ordered_json;

constexpr std::uint64_t kMaxRecordBytes = kMiB;
constexpr int kMaxNesting = 16;
constexpr const char* kChecksumKey = "Checksum";
constexpr std::array kCloneStateNames{"", "in_progress", "complete", "error"};

// Takes keys out of an object, ignoring their case as Longhorn does, and remembers the first fault.
class Fields {
 public:
  explicit Fields(Json object) : object_(std::move(object)) {}

  template <class T>
  bool take(std::string_view key, T& target) {
    for (auto field = object_.begin(); field != object_.end(); ++field) {
      if (to_lower(field.key()) != to_lower(key)) continue;
      if (!field->is_null() && !assign(*field, target)) note_fault(fmt::format("{} has the wrong type", key));
      object_.erase(field);
      return true;
    }
    return false;
  }

  template <class T>
  void require(std::string_view key, T& target) {
    if (!take(key, target)) note_fault(fmt::format("{} is missing", key));
  }

  void note_fault(std::string fault) {
    if (fault_.empty()) fault_ = std::move(fault);
  }
  Result<void> check(const std::string& path) const {
    if (fault_.empty()) return {};
    return fail(ErrorCode::kCorrupt, "{} is damaged: {}", path, fault_);
  }
  std::string rest() const { return object_.empty() ? "" : object_.dump(); }

 private:
  template <class T>
  static bool assign(const Json& value, T& target) {
    if (std::is_same_v<T, std::uint64_t> && !value.is_number_unsigned()) return false;
    try {
      value.get_to(target);
      return true;
    } catch (const Json::exception&) {
      return false;
    }
  }

  Json object_;
  std::string fault_;
};

Result<Fields> read_fields(FileSystem& fs, const std::string& path) {
  const auto text = decode_text_file(TRY(read_whole_file(fs, path, kMaxRecordBytes)));
  if (!text) return fail(ErrorCode::kCorrupt, "{} is damaged: {}", path, text.error().message());
  // Copying a value recurses, so endless nesting would overflow the stack.
  bool too_deep = false;
  const auto keep_shallow = [&too_deep](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    too_deep |= depth > kMaxNesting;
    return !too_deep;
  };
  Json json = Json::parse(*text, keep_shallow, false);
  if (too_deep || !json.is_object())
    return fail(ErrorCode::kCorrupt, "{} is damaged: it is not a JSON object", path);
  return Fields{std::move(json)};
}

std::string as_line(const Json& json) {
  return json.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
}

void take_clone(Fields& fields, CloneRecord& clone) {
  std::string state;
  fields.require("CloneState", state);
  fields.require("CloneIncomplete", clone.incomplete);
  fields.take("CloneSnapshot", clone.snapshot);
  fields.take("CloneFrom", clone.from_address);
  fields.take("CloneError", clone.error);
  const auto* known = std::ranges::find(kCloneStateNames, state);
  if (known == kCloneStateNames.end()) return fields.note_fault("CloneState is not a state");
  clone.state = static_cast<CloneState>(known - kCloneStateNames.begin());
}

void take_dependencies(Fields& fields, VolumeRecord& record) {
  fields.take("BaseLayerId", record.base.layer_id);
  fields.take("BaseSnapshot", record.base.snapshot);
  fields.take("BaseSnapshotId", record.base.snapshot_id);
  fields.take("BaseSlice", record.base.slice_bytes);
  fields.take("BaseArrived", record.base.arrived);
  fields.take("BaseSources", record.flatten.sources);
  fields.take("FlattenFill", record.flatten.fill);
  fields.take("FlattenLevel", record.flatten.level);
  fields.take("FlattenRate", record.flatten.rate);
  fields.take("OwnHost", record.flatten.own_host);
  const BaseRecord& base = record.base;
  if (base.layer_id.empty()) return;
  if (!base.arrived.starts_with(kArrivedPrefix) || !check_name("file", base.arrived))
    fields.note_fault("BaseArrived names no map");
  if (!check_slice(base.slice_bytes)) fields.note_fault("BaseSlice is out of range");
}

void take_drover_keys(Fields& fields, VolumeRecord& record) {
  fields.require("ReplicaId", record.replica_id);
  fields.require("Epoch", record.epoch);
  fields.require("Leftovers", record.leftovers);
  fields.take("BackingFileDigest", record.backing.digest);
  fields.take("BackingFileVersion", record.backing.file_version);
  fields.take("Staged", record.staged);
  fields.take("Purging", record.purging);
  fields.take("Merging", record.merging);
  fields.take("ControllerId", record.controller_id);
  fields.take("VolumeId", record.membership.volume_id);
  fields.take("VolumeName", record.membership.volume_name);
  fields.take("Members", record.membership.sets);
  fields.take("MembersEpoch", record.membership.epoch);
  fields.take("MembersSequence", record.membership.sequence);
  fields.take("MembersInUse", record.membership.in_use);
  // The first release would write these back as it found them, so only format 2 has them.
  if (record.has_journal()) {
    fields.take("MembersNumberFlushes", record.membership.numbers_flushes);
    fields.take("MembersContentId", record.membership.claim.content_id);
    fields.take("MembersWriteToken", record.membership.claim.write_token);
    fields.require("JournalId", record.journal_id);
  }
  take_clone(fields, record.clone);
  take_dependencies(fields, record);
  if (!std::ranges::all_of(record.leftovers, is_layer_name)) fields.note_fault("Leftovers names no layer");
}

Json known_keys_of(const VolumeRecord& record) {
  Json json{{"Size", record.size},
            {"Head", record.head},
            {"Dirty", record.dirty},
            {"Rebuilding", record.rebuilding},
            {"Error", record.error},
            {"Parent", record.head_parent},
            {"SectorSize", 512},
            {"BackingFilePath", record.backing.path},
            {"FormatVersion", record.format_version},
            {"ReplicaId", record.replica_id},
            {"Epoch", record.epoch},
            {"ControllerId", record.controller_id},
            {"VolumeId", record.membership.volume_id},
            {"VolumeName", record.membership.volume_name},
            {"Members", record.membership.sets},
            {"MembersEpoch", record.membership.epoch},
            {"MembersSequence", record.membership.sequence},
            {"MembersInUse", record.membership.in_use},
            {"Staged", record.staged},
            {"Leftovers", record.leftovers},
            {"Purging", record.purging},
            {"Merging", record.merging},
            {"BackingFileDigest", record.backing.digest},
            {"BackingFileVersion", record.backing.file_version},
            {"CloneState", name_of(record.clone.state)},
            {"CloneIncomplete", record.clone.incomplete},
            {"CloneSnapshot", record.clone.snapshot},
            {"CloneFrom", record.clone.from_address},
            {"CloneError", record.clone.error},
            {"BaseLayerId", record.base.layer_id},
            {"BaseSnapshot", record.base.snapshot},
            {"BaseSnapshotId", record.base.snapshot_id},
            {"BaseSlice", record.base.slice_bytes},
            {"BaseArrived", record.base.arrived},
            {"BaseSources", record.flatten.sources},
            {"FlattenFill", record.flatten.fill},
            {"FlattenLevel", record.flatten.level},
            {"FlattenRate", record.flatten.rate},
            {"OwnHost", record.flatten.own_host}};
  if (record.has_journal()) {
    json["MembersNumberFlushes"] = record.membership.numbers_flushes;
    json["MembersContentId"] = record.membership.claim.content_id;
    json["MembersWriteToken"] = record.membership.claim.write_token;
    json["JournalId"] = record.journal_id;
  }
  return json;
}

Json known_keys_of(const LayerRecord& record) {
  return {{"Parent", record.parent},     {"Removed", record.removed}, {"UserCreated", record.user_created},
          {"Created", record.created},   {"Labels", record.labels},   {"Id", record.id},
          {"Source", record.source},     {"Digest", record.digest},   {"Level", record.level},
          {"OriginId", record.origin_id}};
}

Json known_keys_of(const ResumeRecord& record) {
  return {{"Identity", record.identity}, {"Offset", record.offset}, {"MapBytes", record.map_bytes}};
}

// Of the values and not of the text, so an editor may lay the file out anew. Keys at their defaults do not
// count, so a later release can add keys.
std::string checksum_of(const Json& known_keys) {
  nlohmann::json sorted = nlohmann::json::object();
  for (const auto& field : known_keys.items()) {
    if (field.value() != Json(field.value().type())) sorted[field.key()] = field.value();
  }
  return fmt::format("{:016x}",
                     checksum64(bytes_of(sorted.dump(-1, ' ', false, Json::error_handler_t::replace))));
}

template <class Record>
void take_checksum(Fields& fields, Record& record) {
  std::string stored;
  record.fails_checksum = fields.take(kChecksumKey, stored) && stored != checksum_of(known_keys_of(record));
}

}  // namespace

const char* name_of(CloneState state) { return kCloneStateNames[static_cast<std::size_t>(state)]; }

Result<VolumeRecord> read_volume_record(FileSystem& fs, const std::string& path) {
  Fields fields = TRY(read_fields(fs, path));
  VolumeRecord record{.format_version = 0};
  fields.take("FormatVersion", record.format_version);
  if (record.format_version > kNewestFormat) {
    return fail(ErrorCode::kUnsupported, "{} has format version {}, which is newer than this release's {}",
                path, record.format_version, kNewestFormat);
  }
  fields.require("Size", record.size);
  fields.require("Head", record.head);
  fields.take("Parent", record.head_parent);
  fields.take("Dirty", record.dirty);
  fields.take("Rebuilding", record.rebuilding);
  fields.take("Error", record.error);
  fields.take("BackingFilePath", record.backing.path);
  std::uint64_t sector_size = 0;
  fields.take("SectorSize", sector_size);
  if (record.format_version > 0) {
    take_drover_keys(fields, record);
  } else if (fields.take("ReplicaId", record.replica_id)) {
    // Longhorn drops all of our keys at once. Taking this for its work would discard the block maps.
    fields.note_fault("FormatVersion is missing");
  }
  if (record.size == 0 || record.size > kMaxContentBytes) fields.note_fault("Size is out of range");
  if (!number_of_head(record.head)) fields.note_fault(fmt::format("Head is {}", quote(record.head)));
  take_checksum(fields, record);
  TRY(fields.check(path));
  record.other_keys = fields.rest();
  return record;
}

Result<LayerRecord> read_layer_record(FileSystem& fs, const std::string& path) {
  Fields fields = TRY(read_fields(fs, path));
  LayerRecord record;
  fields.require("Parent", record.parent);
  fields.take("Removed", record.removed);
  fields.take("UserCreated", record.user_created);
  fields.take("Created", record.created);
  fields.take("Labels", record.labels);
  fields.take("Id", record.id);
  fields.take("Source", record.source);
  fields.take("Digest", record.digest);
  fields.take("Level", record.level);
  fields.take("OriginId", record.origin_id);
  take_checksum(fields, record);
  TRY(fields.check(path));
  return record;
}

Result<ResumeRecord> read_resume_record(FileSystem& fs, const std::string& path) {
  Fields fields = TRY(read_fields(fs, path));
  ResumeRecord record;
  fields.require("Identity", record.identity);
  fields.require("Offset", record.offset);
  fields.take("MapBytes", record.map_bytes);
  take_checksum(fields, record);
  TRY(fields.check(path));
  return record;
}

std::string encode_record(const VolumeRecord& record) {
  Json json = known_keys_of(record);
  if (record.has_journal()) json[kChecksumKey] = checksum_of(json);
  if (!record.other_keys.empty()) {
    const Json others = Json::parse(record.other_keys);
    for (const auto& field : others.items()) {
      if (!json.contains(field.key())) json[field.key()] = field.value();
    }
  }
  return as_line(json);
}

std::string encode_record(const LayerRecord& record, const std::string& layer) {
  const Json known = known_keys_of(record);
  Json json{{"Name", layer}};
  json.update(known);
  json[kChecksumKey] = checksum_of(known);
  return as_line(json);
}

std::string encode_record(const ResumeRecord& record) {
  Json json = known_keys_of(record);
  json[kChecksumKey] = checksum_of(json);
  return as_line(json);
}

}  // namespace drover
