#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "engine/device/membership_record.h"
#include "engine/replica/file_names.h"
#include "sparse/disk/file_system.h"

// The JSON files of a replica directory. Longhorn's keys keep their meaning; docs/disk-format.md lists all.
namespace drover {

enum class CloneState : std::uint8_t { kNone, kInProgress, kComplete, kError };
const char* name_of(CloneState state);

struct CloneRecord {
  CloneState state = CloneState::kNone;
  // Set before the first byte arrives and cleared last. While it is set the volume serves nothing.
  bool incomplete = false;
  std::string snapshot;
  std::string from_address;
  std::string error;
};

struct BackingRecord {
  std::string path;  // Empty if the volume has no backing file.
  std::string digest;
  std::string file_version;  // The file's FileInfo::version when the digest was taken.
};

// The first layer of a lazy clone, while its data is still arriving.
struct BaseRecord {
  std::string layer_id;  // Empty if there is none.
  // The snapshot that it comes from.
  std::string snapshot;
  std::string snapshot_id;
  std::uint64_t slice_bytes = 0;
  std::string arrived;  // The name that the map of what has arrived goes by.
};

// proto/replica.proto describes it.
struct FlattenOrder {
  std::vector<std::string> sources;
  bool fill = false;
  std::uint64_t level = 0;
  std::uint64_t rate = 0;
  std::string own_host;  // The name by which the sources reach this replica.

  bool operator==(const FlattenOrder&) const = default;
};

struct VolumeRecord {
  // Zero if Longhorn wrote the file last. Block maps are then absent or stale, and allocation rules.
  std::uint64_t format_version = kFirstFormat;
  std::uint64_t size = 0;
  std::string head;
  std::string head_parent;
  bool dirty = false;
  bool rebuilding = false;
  std::string error;
  BackingRecord backing;
  std::string replica_id;
  std::uint64_t epoch = 0;
  std::string controller_id;  // Of the controller that raised the epoch.
  MembershipRecord membership;
  CloneRecord clone;
  BaseRecord base;
  FlattenOrder flatten;
  bool purging = false;
  // Layers whose maps are being appended to.
  std::set<std::string> merging;
  // The token in the staged names of the last change's files.
  std::string staged;
  // Layers that the last change dropped, whatever files of theirs exist.
  std::vector<std::string> leftovers;
  // Keys that we do not know, as JSON, to be written back.
  std::string other_keys;
  std::uint64_t journal_id = 0;
  // Its file had a checksum, which does not fit.
  bool fails_checksum = false;

  bool has_journal() const { return format_version >= kJournaledFormat; }
};

struct LayerRecord {
  std::string parent;  // A layer's file name; empty at a root.
  bool removed = false;
  bool user_created = false;
  std::string created;
  Labels labels;
  std::string id;           // The same on every replica. Empty for Longhorn's snapshots.
  std::string source;       // The volume, or for a clone the replica, that it came from.
  std::string digest;       // Of the content, once someone has asked.
  std::uint64_t level = 0;  // How many linked clonings it has come through.

  std::string origin_id;  // Of the snapshot that it is a clone of. Empty if it is none.
  bool fails_checksum = false;

  bool operator==(const LayerRecord&) const = default;
};

// How far an arriving snapshot is durable.
struct ResumeRecord {
  std::string identity;
  std::uint64_t offset = 0;
  std::uint64_t map_bytes = 0;  // How long the layer's map was then.
  bool fails_checksum = false;
};

Result<VolumeRecord> read_volume_record(FileSystem& fs, const std::string& path);
Result<LayerRecord> read_layer_record(FileSystem& fs, const std::string& path);
Result<ResumeRecord> read_resume_record(FileSystem& fs, const std::string& path);

std::string encode_record(const VolumeRecord& record);
std::string encode_record(const LayerRecord& record, const std::string& layer);
std::string encode_record(const ResumeRecord& record);

}  // namespace drover
