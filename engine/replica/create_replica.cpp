#include "engine/replica/create_replica.h"

#include <algorithm>

#include "engine/layer/layer.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/size.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

// One of these is made first and removed last. It tells our own remains from a replica that lost its record.
constexpr const char* kCreateMarker = "unfinished-create";
constexpr const char* kImportMarker = "unfinished-import";

bool is_made_by_create(const std::string& name) {
  return name.starts_with(head_layer_name(0)) || name == std::string{kVolumeRecordFile} + ".tmp";
}

Result<void> check_vacant(FileSystem& fs, const std::string& directory, const char* marker) {
  const std::vector<std::string> names = TRY(fs.list(directory));
  const auto has = [&names](const char* name) { return std::ranges::find(names, name) != names.end(); };
  if (has(kVolumeRecordFile)) return fail(ErrorCode::kExists, "{} already holds a replica", directory);
  if (has(kImportMarker) && marker != std::string_view{kImportMarker})
    return explain_missing_replica(fs, directory);
  const bool interrupted = has(kCreateMarker) || has(kImportMarker);
  for (const std::string& name : names) {
    if (name == "lost+found" || name == kCreateMarker || name == kImportMarker) continue;
    if (interrupted && is_made_by_create(name)) continue;
    return fail(ErrorCode::kExists, "{} is not empty, and has no {}: it holds {}", directory,
                kVolumeRecordFile, name);
  }
  return {};
}

Result<void> remove_remains(FileSystem& fs, const std::string& directory) {
  for (const std::string& name : TRY(fs.list(directory))) {
    if (is_made_by_create(name)) TRY(fs.remove(fmt::format("{}/{}", directory, name)));
  }
  return fs.sync_directory(directory);
}

Result<void> remove_markers(FileSystem& fs, const std::string& directory) {
  TRY(fs.remove(directory + "/" + kCreateMarker));
  TRY(fs.remove(directory + "/" + kImportMarker));
  return fs.sync_directory(directory);
}

Result<void> make_head(FileSystem& fs, const std::string& path, const NewReplica& replica) {
  if (replica.fill) TRY(replica.fill(path));
  Layer head{TRY(fs.open(path, replica.fill ? OpenMode::kWrite : OpenMode::kCreate)), replica.size};
  TRY(head.file->resize(replica.size));
  TRY(head.file->sync());
  head.map = TRY(derive_block_map(*head.file, head.size, Reserved::kIsHole));
  TRY(save_map(fs, map_path_of(path), head));
  return write_synced_file(fs, record_name_of(path),
                           encode_record(LayerRecord{.created = utc_timestamp()}, head_layer_name(0)));
}

Result<void> populate(FileSystem& fs, const std::string& directory, const NewReplica& replica,
                      const char* marker) {
  TRY(remove_remains(fs, directory));
  if (!TRY(fs.exists(directory + "/" + marker))) TRY(fs.open(directory + "/" + marker, OpenMode::kCreate));
  TRY(fs.sync_directory(directory));
  const VolumeRecord volume{.size = replica.size,
                            .head = head_layer_name(0),
                            .backing = replica.backing,
                            .replica_id = random_uuid()};
  TRY(make_head(fs, directory + "/" + volume.head, replica));
  TRY(fs.sync_directory(directory));
  return replace_file(fs, directory + "/" + kVolumeRecordFile, encode_record(volume));
}

Result<void> undo(FileSystem& fs, const std::string& directory, bool directory_existed) {
  TRY(fs.remove(directory + "/" + kVolumeRecordFile));
  TRY(fs.sync_directory(directory));
  TRY(remove_remains(fs, directory));
  TRY(remove_markers(fs, directory));
  return directory_existed ? Result<void>{} : fs.remove(directory);
}

}  // namespace

Result<void> create_replica(FileSystem& fs, const std::string& directory, const NewReplica& replica) {
  TRY(check_volume_size(replica.size));
  const bool existed = TRY(fs.exists(directory));
  TRY(make_directories(fs, directory));
  const auto lock = TRY(fs.lock(directory, LockMode::kExclusive));
  const char* marker = replica.fill ? kImportMarker : kCreateMarker;
  TRY(check_vacant(fs, directory, marker));
  auto created = populate(fs, directory, replica, marker);
  log_if_failed(created ? remove_markers(fs, directory) : undo(fs, directory, existed));
  return created;
}

Result<bool> holds_replica(FileSystem& fs, const std::string& directory) {
  return fs.exists(directory + "/" + kVolumeRecordFile);
}

Error explain_missing_replica(FileSystem& fs, const std::string& directory) {
  if (const auto marked = fs.exists(directory + "/" + kImportMarker); marked && *marked) {
    return fail(ErrorCode::kRefused, "{} is incomplete: an import into it was interrupted; run it again",
                directory);
  }
  return fail(ErrorCode::kNotFound, "{} is not a replica directory: {} is missing", directory,
              kVolumeRecordFile);
}

}  // namespace drover
