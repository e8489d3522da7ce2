#include "engine/replica/replica.h"

#include <algorithm>
#include <shared_mutex>

#include "engine/replica/create_replica.h"
#include "engine/replica/recovery.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

// A command line from before an expansion is still right.
Result<void> check_stated_size(const Catalog& catalog, std::uint64_t size) {
  const auto had_size = [size](const auto& layer) { return layer.second.size == size; };
  if (size == 0 || std::ranges::any_of(catalog.layers, had_size)) return {};
  return fail(ErrorCode::kRefused, "its size is {} bytes, not the {} that --size says", catalog.volume.size,
              size);
}

Result<std::unique_ptr<Replica>> open_existing(FileSystem& fs, const std::string& path,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  ReplicaDirectory directory =
      TRY(ReplicaDirectory::open(fs, path, LockMode::kExclusive, options.backing_file, stop));
  TRY(check_stated_size(directory.catalog(), options.size));
  auto chain = TRY(recover_live_chain(directory));
  return std::make_unique<Replica>(std::move(directory), std::move(chain));
}

}  // namespace

Result<std::unique_ptr<Replica>> Replica::open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  if (!TRY(holds_replica(fs, directory))) {
    if (options.size == 0) {
      const Error missing = explain_missing_replica(fs, directory);
      if (missing.code() != ErrorCode::kNotFound) return missing;
      return fail(missing.code(), "{}; pass --size to make a new one", missing.message());
    }
    const BackingFile backing = TRY(open_backing_file(fs, {}, options.backing_file, options.size, stop));
    TRY(create_replica(fs, directory, {options.size, backing.record}));
  }
  return open_existing(fs, directory, options, stop).while_doing("open the replica " + directory);
}

Replica::Replica(ReplicaDirectory directory, std::unique_ptr<LiveChain> chain)
    : directory_{std::move(directory)}, chain_{std::move(chain)} {
  decide_whether_to_serve();
}

Result<void> Replica::close() {
  const std::scoped_lock changing{change_mutex_};
  const std::scoped_lock paused{io_gate_};
  serving_ = fail(ErrorCode::kUnavailable, "the replica is closed");
  TRY(chain_->head().flush_and_compact());
  VolumeRecord volume = directory_.volume();
  volume.dirty = false;
  return directory_.update(std::move(volume));
}

Result<void> Replica::read(std::uint64_t offset, MutableBytes into) {
  const std::shared_lock pass{io_gate_};
  TRY(serving_);
  return chain_->read(offset, into);
}

Result<void> Replica::write(std::uint64_t offset, Bytes data) {
  const std::shared_lock pass{io_gate_};
  TRY(serving_);
  return chain_->write(offset, data);
}

Result<void> Replica::write_zeros(Range range, Space space) {
  const std::shared_lock pass{io_gate_};
  TRY(serving_);
  return chain_->write_zeros(range, space);
}

Result<std::vector<Interval>> Replica::layout(Range range, std::size_t limit) {
  const std::shared_lock pass{io_gate_};
  TRY(serving_);
  return chain_->layout(range, limit);
}

Result<void> Replica::flush() {
  const std::shared_lock pass{io_gate_};
  return chain_->head().flush();
}

Catalog Replica::catalog() {
  const std::scoped_lock changing{change_mutex_};
  Catalog catalog = directory_.catalog();
  if (const auto info = chain_->head().file().info()) {
    catalog.layers.at(catalog.volume.head).allocated_bytes = info->allocated_bytes;
  }
  return catalog;
}

Result<std::uint64_t> Replica::raise_epoch() {
  const std::scoped_lock changing{change_mutex_};
  VolumeRecord volume = directory_.volume();
  ++volume.epoch;
  TRY(directory_.update(volume));
  return volume.epoch;
}

Result<void> Replica::check_new_snapshot(const NewSnapshot& snapshot) const {
  TRY(check_snapshot_name(snapshot.name));
  TRY(check_labels(snapshot.labels));
  if (directory_.catalog().layers.contains(snapshot_layer_name(snapshot.name))) {
    return fail(ErrorCode::kExists, "snapshot {} already exists", quote(snapshot.name));
  }
  return {};
}

Result<void> Replica::snapshot(const NewSnapshot& snapshot) {
  const std::scoped_lock changing{change_mutex_};
  TRY(serving_);
  TRY(check_new_snapshot(snapshot));
  const VolumeRecord volume = directory_.volume();
  if (directory_.catalog().chain_to(volume.head_parent).size() >= kMaxChainSnapshots) {
    return fail(ErrorCode::kRefused, "the chain is at the limit of {} snapshots", kMaxChainSnapshots);
  }
  const std::scoped_lock paused{io_gate_};
  TRY(chain_->head().flush());
  return seal(chain_->head().copy(), volume.head, snapshot, {.parent = volume.head_parent}, *chain_->below(),
              {.volume = volume});
}

Result<void> Replica::revert(const std::string& snapshot) {
  const std::scoped_lock changing{change_mutex_};
  TRY(serving_);
  const std::string layer = TRY(directory_.catalog().find_snapshot(snapshot));
  auto below = TRY(directory_.view_at(layer));
  const std::scoped_lock paused{io_gate_};
  return replace_head(layer, std::move(below), {.volume = directory_.volume()});
}

Result<std::unique_ptr<Source>> Replica::open_snapshot(const std::string& snapshot, Backing backing) {
  const std::scoped_lock changing{change_mutex_};
  const VolumeRecord& volume = directory_.volume();
  const std::string layer = TRY(directory_.catalog().find_snapshot(snapshot));
  const std::string& id = directory_.catalog().layers.at(layer).record.id;
  auto view = layer == volume.head_parent ? chain_->below() : TRY(directory_.view_at(layer));
  return make_chain_source(std::move(view), backing, id.empty() ? volume.replica_id + "/" + snapshot : id);
}

// Makes the synced `layer`, whose file is named `from`, a snapshot on `below`, with an empty head on top.
Result<void> Replica::seal(const Layer& layer, const std::string& from, const NewSnapshot& snapshot,
                           LayerRecord record, const ChainView& below, ReplicaDirectory::Change change) {
  const std::string name = snapshot_layer_name(snapshot.name);
  record.user_created = true;
  record.id = snapshot.id;
  record.created = snapshot.created;
  record.labels = snapshot.labels;
  change.added.emplace(name, std::move(record));
  change.make_layers = [&]() -> Result<void> {
    TRY(directory_.fs().link(directory_.path_of(from), directory_.path_of(name)));
    TRY(layer.file->sync());  // The link count, where no journal carries it along with the directory.
    return save_map(directory_.fs(), directory_.path_of(name), layer);
  };
  return replace_head(name, std::make_shared<ChainView>(below.with_layer(layer)), std::move(change));
}

Result<void> Replica::replace_head(const std::string& parent, std::shared_ptr<const ChainView> below,
                                   ReplicaDirectory::Change change) {
  const std::string name = TRY(directory_.unused_head_name());
  change.dropped.push_back(std::exchange(change.volume.head, name));
  change.volume.head_parent = parent;
  change.added.emplace(name, LayerRecord{.parent = parent, .created = utc_timestamp()});
  std::unique_ptr<WritableLayer> head;
  change.make_layers = [&, make_parent = std::move(change.make_layers)]() -> Result<void> {
    if (make_parent) TRY(make_parent());
    const std::string path = directory_.path_of(name);
    head = TRY(WritableLayer::open(directory_.fs(), path,
                                   TRY(create_layer(directory_.fs(), path, change.volume.size))));
    return {};
  };
  auto applied = directory_.apply(change);
  if (applied) chain_ = std::make_unique<LiveChain>(std::move(below), std::move(head));
  decide_whether_to_serve();
  return applied;
}

void Replica::decide_whether_to_serve() {
  serving_ = directory_.is_certain()
                 ? directory_.catalog().check_complete()
                 : fail(ErrorCode::kIo, "a change to the replica failed midway; restart the replica");
}

}  // namespace drover
