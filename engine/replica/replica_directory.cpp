#include "engine/replica/replica_directory.h"

#include "engine/replica/create_replica.h"
#include "engine/replica/link_folder.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/disk/descriptors.h"

namespace drover {

ReplicaDirectory::ReplicaDirectory(FileSystem& fs, std::string path, DirectoryOptions options)
    : fs_{std::make_unique<DirectoryWatch>(fs, path)},
      path_{std::move(path)},
      options_{std::move(options)},
      reserve_{std::make_unique<SpaceReserve>(*fs_, path_ + "/" + kReserveFile)},
      disk_reserve_{std::make_shared<DiskReserve>(fs, path_, options_.reserve_bytes)} {}

Result<ReplicaDirectory> ReplicaDirectory::open(FileSystem& fs, const std::string& path,
                                                const DirectoryOptions& options,
                                                const std::stop_token& stop) {
  ReplicaDirectory directory{fs, path, options};
  directory.lock_ = TRY(fs.lock(path, options.lock));
  if (!TRY(holds_replica(fs, path))) return explain_missing_replica(fs, path);
  directory.catalog_ = TRY(load_catalog(fs, path));
  const VolumeRecord& volume = directory.volume();
  BackingRecord backing = volume.backing;
  if (!options.backing_file.empty()) {
    if (volume.format_version > 0 && backing.path.empty()) {
      return fail(ErrorCode::kRefused,
                  "it was made without a backing file, and adding one would change its content");
    }
    backing.path = options.backing_file;
  }
  TRY(check_holes_are_reported(fs, path, directory.catalog_, !backing.path.empty()));
  TRY(check_longhorn_has_stopped(fs, path, directory.catalog_, options.if_longhorn_may_run));
  if (volume.format_version == 0 && volume.dirty) {
    log_warning(
        "Longhorn has marked {} as in use: if it was still writing when these files were read or copied, "
        "their "
        "content is inconsistent; after a crash, it is what the crash left",
        path);
  }
  TRY(directory.take_backing(backing, volume.size, stop));
  if (options.lock == LockMode::kShared) TRY(directory.follow_base());
  return directory;
}

Result<void> ReplicaDirectory::take_backing(const BackingRecord& wanted, std::uint64_t volume_size,
                                            const std::stop_token& stop) {
  backing_ = TRY(
      open_backing_file(*fs_, wanted, volume_size, {path_of(kRawBackingFile), options_.scratch_file}, stop));
  return {};
}

Result<Layer> ReplicaDirectory::open_layer(const std::string& name, OpenMode mode) const {
  if (volume().format_version == 0) return open_unmapped_layer(*fs_, path_of(name), Reserved::kIsData);
  if (base_ && name == catalog_.base_layer()) return base_->as_layer();
  const bool is_head = name == volume().head;
  const bool may_be_torn = is_head ? volume().dirty : volume().rebuilding || volume().merging.contains(name);
  Layer layer = TRY(open_mapped_layer(*fs_, path_of(name), path_of(map_path_of(name)), mode,
                                      may_be_torn ? TornTail::kIsPossible : TornTail::kIsDamage));
  if (!is_head && !options_.ignore_checksums) {
    const OpenMode sums_mode = options_.lock == LockMode::kShared ? OpenMode::kRead : OpenMode::kWrite;
    layer.sums = TRY(BlockSums::open(*fs_, path_of(sums_path_of(name)), sums_mode));
  }
  return layer;
}

Result<std::unique_ptr<WritableLayer>> ReplicaDirectory::open_writable(const std::string& name) const {
  TRY(check_certain());
  return WritableLayer::open(*fs_, path_of(name), TRY(open_layer(name, OpenMode::kWrite)), disk_reserve_);
}

Result<std::shared_ptr<const ChainView>> ReplicaDirectory::view_at(const std::string& layer) const {
  std::shared_ptr<const ChainView> view = backing_.view;
  for (const std::string& name : catalog_.chain_to(layer)) {
    view = std::make_shared<ChainView>(view->with_layer(TRY(open_layer(name))));
  }
  return view;
}

Result<bool> ReplicaDirectory::is_shared(const std::string& name) const {
  const SpareDescriptors spares;
  return TRY(TRY(fs_->open(path_of(name), OpenMode::kRead))->info()).links > 1;
}

Result<void> ReplicaDirectory::measure(const std::string& name) {
  catalog_.layers.at(name).allocated_bytes =
      TRY(TRY(fs_->open(path_of(name), OpenMode::kRead))->info()).allocated_bytes;
  return {};
}

Result<void> ReplicaDirectory::recover() {
  // A killed process may have renamed the record without syncing. What we act on must not be undone later.
  TRY(fs_->sync_directory(path_));
  TRY(settle());
  for (const std::string& name : TRY(fs_->list(path_))) {
    if (split_staged_name(name)) TRY(fs_->remove(path_of(name)));
    if (name.starts_with(kLinksPrefix)) TRY(remove_link_folder(*fs_, path_of(name)));
    if (name.starts_with(kArrivedPrefix) && name != map_path_of(volume().base.arrived))
      TRY(fs_->remove(path_of(name)));
  }
  return {};
}

Result<void> ReplicaDirectory::follow_base() {
  const BaseRecord& wanted = volume().base;
  if (wanted.arrived == base_arrived_) return {};
  if (std::exchange(base_, nullptr)) log_if_failed(fs_->remove(path_of(map_path_of(base_arrived_))));
  base_arrived_ = wanted.arrived;
  if (wanted.layer_id.empty()) return {};
  const OpenMode mode = options_.lock == LockMode::kShared ? OpenMode::kRead : OpenMode::kWrite;
  base_ = TRY(FillingLayer::open(*fs_, TRY(open_layer(catalog_.base_layer(), mode)), path_of(wanted.arrived),
                                 wanted.slice_bytes, mode, disk_reserve_));
  return {};
}

Result<void> ReplicaDirectory::adopt() {
  if (volume().format_version > 0) return {};
  for (const auto& [name, entry] : catalog_.layers) {
    const Layer layer = TRY(open_layer(name));
    // Longhorn syncs neither.
    TRY(layer.file->sync());
    TRY(TRY(fs_->open(path_of(record_name_of(name)), OpenMode::kRead))->sync());
    TRY(save_map(*fs_, path_of(map_path_of(name)), layer));
    TRY(fs_->remove(path_of(sums_path_of(name))));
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
  const SpareDescriptors spares;
  volume.leftovers.clear();
  volume.staged.clear();
  TRY(reserve_->with_room([&] { return publish(volume); }));
  reserve_->refill();
  return {};
}

Result<void> ReplicaDirectory::apply(const TreeChange& change) {
  const SpareDescriptors spares;
  TRY(reserve_->with_room([&]() -> Result<void> {
    Draft draft{*this};
    for (const auto& [name, plan] : change.layers) TRY(draft.stage(name, plan));
    return draft.commit(change.volume, change.dropped);
  }));
  reserve_->refill();
  return {};
}

Result<void> ReplicaDirectory::remove_layer_files(const std::string& name) {
  CHECK(!catalog_.layers.contains(name));
  const std::string path = path_of(name);
  for (const std::string& file : {resume_name_of(path), resume_name_of(path) + ".tmp", record_name_of(path),
                                  map_path_of(path), map_path_of(path) + ".tmp", sums_path_of(path), path}) {
    TRY(fs_->remove(file));
  }
  return {};
}

Result<void> ReplicaDirectory::check_certain() const { return certain_; }

Result<void> ReplicaDirectory::doubt_if_failed(const Result<void>& outcome) {
  if (!outcome) {
    certain_ = fail(ErrorCode::kIo, "a change to {} failed midway; restart the replica: {}", path_,
                    outcome.error().message());
  }
  return certain_;
}

Result<void> ReplicaDirectory::publish(VolumeRecord volume) {
  TRY(check_certain());
  const std::string path = path_of(kVolumeRecordFile);
  TRY(write_synced_file(*fs_, path + ".tmp", encode_record(volume)));
  TRY(doubt_if_failed(fs_->rename(path + ".tmp", path)));
  TRY(doubt_if_failed(fs_->sync_directory(path_)));
  catalog_.volume = std::move(volume);
  return {};
}

// It must be durable before another record takes the place of the one that describes it.
Result<void> ReplicaDirectory::settle() {
  if (catalog_.staged.empty() && volume().leftovers.empty()) return {};
  for (const std::string& name : volume().leftovers) TRY(remove_layer_files(name));
  while (!catalog_.staged.empty()) {
    const std::string file = *catalog_.staged.begin();
    TRY(reserve_->with_room([&] { return fs_->rename(path_of(file), path_ + "/" + file); }));
    TRY(fs_->remove(path_of(file)));  // Renaming does nothing if both were links to one file.
    catalog_.staged.erase(file);
  }
  catalog_.volume.leftovers.clear();
  return fs_->sync_directory(path_);
}

ReplicaDirectory::Draft::Draft(ReplicaDirectory& directory)
    : directory_{directory}, token_{fmt::format("{:016x}", random_number())} {}

ReplicaDirectory::Draft::~Draft() {
  if (!directory_.check_certain()) return;  // They may be committed.
  for (const std::string& file : files_) {
    log_if_failed(directory_.fs().remove(directory_.path_of(staged_name_of(file, token_))));
  }
}

std::string ReplicaDirectory::Draft::path_for(const std::string& file) {
  files_.insert(file);
  return directory_.path_of(staged_name_of(file, token_));
}

Result<void> ReplicaDirectory::Draft::stage_link(const std::string& from, const std::string& file) {
  FileSystem& fs = directory_.fs();
  const std::string path = path_for(file);
  TRY(fs.remove(path));
  TRY(fs.link(directory_.path_of(from), path));
  // The link count, where no journal carries it along with the directory.
  return TRY(fs.open(path, OpenMode::kRead))->sync();
}

Result<void> ReplicaDirectory::Draft::stage_map(const std::string& name, const std::string& from) {
  return stage_link(map_path_of(from), map_path_of(name));
}

Result<void> ReplicaDirectory::Draft::stage_growth(const std::string& name, const LayerPlan& plan) {
  Layer layer = TRY(directory_.open_layer(plan.files_of, OpenMode::kWrite));
  TRY(layer.file->resize(plan.size));
  TRY(layer.file->sync());
  grow_layer(layer, plan.size, directory_.backing().view->size());
  return save_map(directory_.fs(), path_for(map_path_of(name)), layer);
}

Result<void> ReplicaDirectory::Draft::stage(const std::string& name, const LayerPlan& plan) {
  TRY(directory_.check_certain());
  FileSystem& fs = directory_.fs();
  const std::string& from = plan.files_of;
  const bool is_listed = directory_.catalog().layers.contains(name);
  if (!is_listed && TRY(fs.exists(directory_.path_of(name)))) {
    return fail(ErrorCode::kExists, "{} already exists", directory_.path_of(name));
  }
  if (from.empty()) {
    TRY(create_layer(fs, path_for(name), path_for(map_path_of(name)), plan.size));
  } else {
    const bool grows = TRY(read_layer_size(fs, directory_.path_of(map_path_of(from)))) < plan.size;
    if (from != name) TRY(stage_link(from, name));
    if (grows || from != name) TRY(grows ? stage_growth(name, plan) : stage_map(name, from));
  }
  if (from != name && snapshot_of_layer(name)) {
    const bool has_sums = !from.empty() && !number_of_head(from);
    TRY(has_sums ? stage_link(sums_path_of(from), sums_path_of(name))
                 : write_synced_file(fs, path_for(sums_path_of(name)), ""));
  }
  entries_[name] = {plan.record, plan.size};
  return write_synced_file(fs, path_for(record_name_of(name)), encode_record(plan.record, name));
}

Result<void> ReplicaDirectory::Draft::commit(VolumeRecord volume, const std::vector<std::string>& dropped) {
  Catalog& catalog = directory_.catalog_;
  TRY(directory_.fs().sync_directory(directory_.path_));
  volume.staged = token_;
  volume.leftovers = dropped;
  TRY(directory_.publish(std::move(volume)));
  catalog.staged = std::exchange(files_, {});
  for (const std::string& name : dropped) catalog.layers.erase(name);
  for (const auto& [name, entry] : entries_) {
    catalog.layers[name] = entry;
    log_if_failed(directory_.measure(name));
  }
  TRY(directory_.doubt_if_failed(directory_.settle()));
  return directory_.doubt_if_failed(directory_.follow_base());
}

}  // namespace drover
