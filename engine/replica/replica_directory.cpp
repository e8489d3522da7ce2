#include "engine/replica/replica_directory.h"

#include "engine/replica/create_replica.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"

namespace drover {

ReplicaDirectory::ReplicaDirectory(FileSystem& fs, std::string path, std::unique_ptr<FileLock> lock,
                                   Catalog catalog, BackingFile backing)
    : fs_{&fs},
      path_{std::move(path)},
      lock_{std::move(lock)},
      catalog_{std::move(catalog)},
      backing_{std::move(backing)} {}

Result<ReplicaDirectory> ReplicaDirectory::open(FileSystem& fs, const std::string& path, LockMode lock,
                                                const std::string& backing_path,
                                                const std::stop_token& stop) {
  auto held = TRY(fs.lock(path, lock));
  if (!TRY(holds_replica(fs, path))) return explain_missing_replica(fs, path);
  Catalog catalog = TRY(load_catalog(fs, path));
  const VolumeRecord& volume = catalog.volume;
  if (volume.format_version > 0 && volume.backing.path.empty() && !backing_path.empty()) {
    return fail(ErrorCode::kRefused,
                "it was made without a backing file, and adding one would change its content");
  }
  BackingFile backing = TRY(open_backing_file(fs, volume.backing, backing_path, volume.size, stop));
  return ReplicaDirectory{fs, path, std::move(held), std::move(catalog), std::move(backing)};
}

Result<Layer> ReplicaDirectory::open_layer(const std::string& name, OpenMode mode) const {
  if (volume().format_version == 0) return open_unmapped_layer(*fs_, path_of(name), Reserved::kIsData);
  const bool may_be_torn = name == volume().head && volume().dirty;
  return open_mapped_layer(*fs_, path_of(name), mode,
                           may_be_torn ? TornTail::kIsPossible : TornTail::kIsDamage);
}

Result<std::shared_ptr<const ChainView>> ReplicaDirectory::view_at(const std::string& layer) const {
  std::shared_ptr<const ChainView> view = backing_.view;
  for (const std::string& name : catalog_.chain_to(layer)) {
    view = std::make_shared<ChainView>(view->with_layer(TRY(open_layer(name))));
  }
  return view;
}

Result<void> ReplicaDirectory::adopt() {
  if (volume().format_version > 0) return {};
  for (const auto& [name, entry] : catalog_.layers) {
    const Layer layer = TRY(open_layer(name));
    // Longhorn syncs neither.
    TRY(layer.file->sync());
    TRY(TRY(fs_->open(path_of(record_name_of(name)), OpenMode::kRead))->sync());
    TRY(save_map(*fs_, path_of(name), layer));
  }
  TRY(fs_->sync_directory(path_));
  VolumeRecord adopted = volume();
  adopted.format_version = kReplicaFormatVersion;
  adopted.replica_id = random_uuid();
  adopted.head_parent = catalog_.layers.at(adopted.head).record.parent;
  adopted.backing = backing_.record;
  return publish(std::move(adopted));
}

Result<void> ReplicaDirectory::update(VolumeRecord volume) {
  TRY(remove_leftovers());
  volume.leftovers.clear();
  return publish(std::move(volume));
}

Result<void> ReplicaDirectory::apply(const Change& change) {
  TRY(remove_leftovers());
  VolumeRecord announced = volume();
  for (const auto& [name, record] : change.added) {
    // Listing it would hand somebody else's file to the clean-up.
    if (TRY(fs_->exists(path_of(name)))) return fail(ErrorCode::kExists, "{} already exists", path_of(name));
    announced.leftovers.push_back(name);
  }
  TRY(publish(std::move(announced)));

  auto entries = make_added_layers(change);
  VolumeRecord changed = change.volume;
  changed.leftovers = change.dropped;
  Result<void> committed = entries ? publish(std::move(changed)) : entries.error();
  if (committed) {
    catalog_.layers.merge(*entries);
    for (const std::string& name : change.dropped) catalog_.layers.erase(name);
  }
  if (certain_) log_if_failed(remove_leftovers());
  return committed;
}

Result<std::map<std::string, LayerEntry>> ReplicaDirectory::make_added_layers(const Change& change) {
  TRY(change.make_layers());
  std::map<std::string, LayerEntry> entries;
  for (const auto& [name, record] : change.added) {
    TRY(write_synced_file(*fs_, path_of(record_name_of(name)), encode_record(record, name)));
    const FileInfo info = TRY(TRY(fs_->open(path_of(name), OpenMode::kRead))->info());
    entries.emplace(name, LayerEntry{record, info.size, info.allocated_bytes});
  }
  TRY(fs_->sync_directory(path_));
  return entries;
}

Result<std::string> ReplicaDirectory::unused_head_name() const {
  std::uint64_t number = number_of_head(volume().head).value_or(0) + 1;
  while (TRY(fs_->exists(path_of(head_layer_name(number))))) ++number;
  return head_layer_name(number);
}

Result<void> ReplicaDirectory::remove_layer_files(const std::string& name) {
  CHECK(!catalog_.layers.contains(name));
  const std::string path = path_of(name);
  for (const std::string& file : {resume_name_of(path), resume_name_of(path) + ".tmp", record_name_of(path),
                                  map_path_of(path), map_path_of(path) + ".tmp", path}) {
    TRY(fs_->remove(file));
  }
  return {};
}

Result<void> ReplicaDirectory::remove_leftovers() {
  if (!certain_) return fail(ErrorCode::kIo, "a change to {} failed midway; restart the replica", path_);
  if (volume().leftovers.empty()) return {};
  for (const std::string& name : volume().leftovers) TRY(remove_layer_files(name));
  // They must be gone for good before a record stops listing them.
  TRY(fs_->sync_directory(path_));
  catalog_.volume.leftovers.clear();
  return {};
}

Result<void> ReplicaDirectory::publish(VolumeRecord volume) {
  const std::string path = path_of(kVolumeRecordFile);
  const std::string draft = path + ".tmp";
  TRY(write_synced_file(*fs_, draft, encode_record(volume)));
  certain_ = false;
  TRY(fs_->rename(draft, path));
  TRY(fs_->sync_directory(path_));
  certain_ = true;
  catalog_.volume = std::move(volume);
  return {};
}

}  // namespace drover
