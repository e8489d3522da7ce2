// A replica whose first layer is still arriving.
#include "engine/replica/replica.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"

namespace drover {

Result<void> Replica::put_base(TreeChange& change, BaseRecord base, std::uint64_t size,
                               std::span<const Range> arrived) {
  TRY(check_slice(base.slice_bytes));
  base.arrived = fmt::format("{}{:016x}", kArrivedPrefix, random_number());
  Layer spans{.size = size};
  for (const Range span : arrived) spans.map.assign(span, BlockState::kData);
  change.volume.base = std::move(base);
  return save_map(directory_.fs(), directory_.path_of(map_path_of(change.volume.base.arrived)), spans);
}

// Makes its files under the name of an incoming layer.
Result<void> Replica::stage_base(TreeChange& change, const NewBase& base) {
  FileSystem& fs = directory_.fs();
  const std::string path = directory_.path_of(kIncomingLayer);
  TRY(directory_.remove_layer_files(kIncomingLayer));
  Layer layer = TRY(create_layer(fs, path, map_path_of(path), base.size));
  layer.map = base.map;
  TRY(save_map(fs, map_path_of(path), layer));
  TRY(write_synced_file(fs, sums_path_of(path), ""));
  change.dropped.emplace_back(kIncomingLayer);
  return put_base(change, base.record, base.size, {});
}

Result<void> Replica::lazy_clone(const NewSnapshot& snapshot, const FlattenOrder& order,
                                 const NewBase& base) {
  const MutexLock changing{change_mutex_};
  const IoGate::Pause paused{io_gate_};
  TRY(check_is_new(snapshot, base.size));
  TRY(check_can_open(2, Headroom::kFull));  // The base, and the map of what has arrived.
  TreeChange change = TRY(plan_first_snapshot(snapshot, kIncomingLayer, base.size, ""));
  change.volume.flatten = order;
  TRY(stage_base(change, base));
  return reopen_head(apply(change), [this] { return directory_.view_at(directory_.volume().head_parent); });
}

Result<void> Replica::rebuild_base(const NewBase& base) {
  const MutexLock changing{change_mutex_};
  TRY(check_last_patch());
  const Catalog& catalog = directory_.catalog();
  const auto layer = counterpart_in(catalog.layers, "", {.id = base.record.layer_id});
  if (!rebuilding_ || !layer || catalog.layers.at(*layer).size != base.size)
    return fail(ErrorCode::kRefused, "the replica is not rebuilding, or has no layer for the source's base");
  TreeChange change{.volume = catalog.volume};
  change.edit(catalog, *layer).files_of = kIncomingLayer;
  TRY(stage_base(change, base));
  Result<void> applied = apply(change);
  const IoGate::Pause paused{io_gate_};
  decide_whether_to_serve();
  return applied;
}

// Its sums may be ahead of its data, so nothing of it can pass for part of an ordinary layer.
Result<void> Replica::drop_base() {
  TreeChange change{.volume = directory_.volume()};
  change.edit(directory_.catalog(), directory_.catalog().base_layer()).files_of.clear();
  change.volume.base = {};
  Result<void> applied = apply(change);
  const IoGate::Pause paused{io_gate_};
  decide_whether_to_serve();
  return applied;
}

std::shared_ptr<FillingLayer> Replica::base() {
  const MutexLock changing{change_mutex_};
  return base_;
}

void Replica::read_bases_with(const std::function<BaseReader(const VolumeRecord&)>& reader_for) {
  const MutexLock changing{change_mutex_};
  reader_for_ = reader_for;
  if (base_) reader_for ? base_->connect(reader_for(directory_.volume())) : base_->disconnect();
}

Result<void> Replica::finish_base() {
  const MutexLock changing{change_mutex_};
  if (!base_ || !base_->is_whole() || rebuilding_) return {};
  TRY(check_changeable());
  TRY(directory_.reserve().with_room([this] { return base_->flush(); }));
  const std::size_t depth = directory_.catalog().chain_to(directory_.volume().head_parent).size();
  TRY(check_can_open(depth));
  const SpareDescriptors spares{depth * kFilesPerLayer};
  const std::string layer = directory_.catalog().base_layer();
  TreeChange change{.volume = directory_.volume()};
  change.volume.base = {};

  Result<void> applied = apply(change);
  log_if_failed(directory_.measure(layer));
  const IoGate::Pause paused{io_gate_};
  return reopen_below(std::move(applied));
}

Result<void> Replica::await_base(Range range) const {
  // After a failed sync, what counts as arrived may not be on the disk.
  if (base_) TRY(base_->check_writable());
  if (!base_ || base_->is_whole()) return {};
  return base_->prepare(chain_->ranges_in(*base_, range));
}

// A change takes the rest of a block from below, and nothing else.
Result<void> Replica::await_edges(Range range) const {
  if (!base_ || range.empty()) return {};
  const Range touched = range.blocks_touched().clipped_to({0, size_});
  TRY(await_base({touched.begin, range.begin}));
  return await_base({range.end, touched.end});
}

}  // namespace drover
