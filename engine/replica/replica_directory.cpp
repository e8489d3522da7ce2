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
  directory.record_file_ = std::make_unique<RecordFile>(*directory.fs_, path, volume);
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
  backing_ =
      TRY(open_backing_file(*fs_, wanted, volume_size, {path_of(kRawBackingFile), options_.scratch_file},
                            {options_.ignore_checksums ? "" : path_of(kBackingSumsFile),
                             options_.lock == LockMode::kShared ? OpenMode::kRead : OpenMode::kWrite},
                            stop));
  return {};
}

LayerLocation ReplicaDirectory::locate(const std::string& name) const {
  LayerLocation location{path_of(name)};
  if (volume().format_version == 0) return location;
  location.map_path = path_of(map_path_of(name));
  if (name == catalog_.base_layer()) location.base = base_;
  const bool is_head = name == volume().head;
  if (is_head ? volume().dirty
              : (volume().rebuilding && !are_torn_tails_cut_) || volume().merging.contains(name))
    location.torn_tail = TornTail::kIsPossible;
  const bool only_reads = options_.lock == LockMode::kShared;
  // A writer's head has its sums in memory, and is checkpointed before anything else reads its files.
  if (is_head && only_reads && volume().has_journal()) {
    location.journal = journal_location();
    location.head_number = number_of_head(name).value_or(0);
  }
  if ((!is_head || location.journal) && !options_.ignore_checksums)
    location.sums_path = path_of(sums_path_of(name));
  // A reader has no other replica to ask, and nothing speaks against the block.
  if (only_reads) location.missing_sums = BlockSums::Missing::kIsAccepted;
  if (!only_reads) location.sums_mode = OpenMode::kWrite;
  return location;
}

ChainLocation ReplicaDirectory::locate_chain(const std::string& layer) const {
  ChainLocation chain{backing_.view};
  for (const std::string& name : catalog_.chain_to(layer)) chain.layers.push_back(locate(name));
  return chain;
}

Result<Layer> ReplicaDirectory::open_layer(const std::string& name, OpenMode mode) const {
  return load_layer(*fs_, locate(name), mode);
}

Result<std::unique_ptr<WritableLayer>> ReplicaDirectory::open_writable(const std::string& name) const {
  TRY(check_certain());
  return WritableLayer::open(*fs_, path_of(name), TRY(open_layer(name, OpenMode::kWrite)), disk_reserve_);
}

Result<std::shared_ptr<const ChainView>> ReplicaDirectory::view_at(const std::string& layer) const {
  return load_chain(*fs_, locate_chain(layer));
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
  TRY(finish_commit());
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
  adopted.format_version = kFirstFormat;
  adopted.replica_id = random_uuid();
  adopted.head_parent = catalog_.layers.at(adopted.head).record.parent;
  adopted.backing = backing_.record;
  return publish(std::move(adopted), MembershipKeys::kReplace);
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
    return draft.commit(change.volume, change.dropped, change.membership_keys);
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

Result<void> ReplicaDirectory::publish(VolumeRecord volume, MembershipKeys keys) {
  catalog_.volume = TRY(record_file_->replace([&](VolumeRecord& stored) {
    if (keys == MembershipKeys::kKeep) copy_membership_keys(stored, volume);
    stored = std::move(volume);
  }));
  return {};
}

// It must be durable before another record takes the place of the one that describes it.
Result<void> ReplicaDirectory::finish_commit() {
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

Result<void> ReplicaDirectory::Draft::stage_growth(const std::string& name, Layer layer, std::uint64_t size) {
  TRY(layer.file->resize(size));
  TRY(layer.file->sync());
  grow_layer(layer, size, directory_.backing().view->size());
  return save_map(directory_.fs(), path_for(map_path_of(name)), layer);
}

Result<void> ReplicaDirectory::Draft::stage_record(const std::string& name, const LayerPlan& plan) {
  entries_[name] = {plan.record, plan.size};
  return write_synced_file(directory_.fs(), path_for(record_name_of(name)), encode_record(plan.record, name));
}

Result<void> ReplicaDirectory::Draft::stage_grown_head(const std::string& name, const LayerPlan& plan,
                                                       Layer head) {
  TRY(directory_.check_certain());
  TRY(stage_growth(name, std::move(head), plan.size));
  return stage_record(name, plan);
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
    if (grows) {
      Layer layer = TRY(directory_.open_layer(from, OpenMode::kWrite));
      TRY(stage_growth(name, std::move(layer), plan.size));
    } else if (from != name) {
      TRY(stage_map(name, from));
    }
  }
  const bool heads_have_sums = directory_.volume().has_journal();
  if (from != name && (snapshot_of_layer(name) || heads_have_sums)) {
    const bool has_sums = !from.empty() && (!number_of_head(from) || heads_have_sums);
    TRY(has_sums ? stage_link(sums_path_of(from), sums_path_of(name))
                 : BlockSums::create(fs, path_for(sums_path_of(name)), number_of_head(name).has_value()));
  }
  return stage_record(name, plan);
}

Result<std::uint64_t> ReplicaDirectory::Draft::extend_map(const std::string& name,
                                                          std::span<const Extent> changes) {
  const auto file = TRY(directory_.fs().open(path_for(map_path_of(name)), OpenMode::kWrite));
  const std::uint64_t end = TRY(file->info()).size;
  if (changes.empty()) return end;
  const std::string record = encode_map_changes(changes, entries_.at(name).size, end);
  TRY(file->write(end, bytes_of(record)));
  TRY(file->sync());
  return end + record.size();
}

Result<void> ReplicaDirectory::Draft::commit(VolumeRecord volume, const std::vector<std::string>& dropped,
                                             MembershipKeys keys) {
  Catalog& catalog = directory_.catalog_;
  TRY(directory_.fs().sync_directory(directory_.path_));
  volume.staged = token_;
  volume.leftovers = dropped;
  TRY(directory_.publish(std::move(volume), keys));
  catalog.staged = std::exchange(files_, {});
  for (const std::string& name : dropped) catalog.layers.erase(name);
  for (const auto& [name, entry] : entries_) {
    catalog.layers[name] = entry;
    log_if_failed(directory_.measure(name));
  }
  TRY(directory_.record_file_->doubt_if_failed(directory_.finish_commit()));
  return directory_.record_file_->doubt_if_failed(directory_.follow_base());
}

}  // namespace drover
