#include "engine/replica/lazy_base.h"

#include "engine/replica/file_names.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"

namespace drover {

Result<void> put_base(LayerStore& store, TreeChange& change, BaseRecord base, std::uint64_t size,
                      std::span<const Range> arrived) {
  TRY(check_slice(base.slice_bytes));
  base.arrived = fmt::format("{}{:016x}", kArrivedPrefix, random_number());
  Layer spans{.size = size};
  for (const Range span : arrived) spans.map.assign(span, BlockState::kData);
  change.volume.base = std::move(base);
  return save_map(store.directory().fs(), store.directory().path_of(map_path_of(change.volume.base.arrived)),
                  spans);
}

Result<void> stage_base(LayerStore& store, TreeChange& change, const NewBase& base) {
  FileSystem& fs = store.directory().fs();
  const std::string path = store.directory().path_of(kIncomingLayer);
  TRY(store.directory().remove_layer_files(kIncomingLayer));
  Layer layer = TRY(create_layer(fs, path, map_path_of(path), base.size));
  layer.map = base.map;
  TRY(save_map(fs, map_path_of(path), layer));
  TRY(write_synced_file(fs, sums_path_of(path), ""));
  change.dropped.emplace_back(kIncomingLayer);
  return put_base(store, change, base.record, base.size, {});
}

Result<void> LazyBase::create(const NewSnapshot& snapshot, const FlattenOrder& order, const NewBase& base) {
  const MutexLock lock{store_.mutex};
  const IoGate::Pause paused{store_.io.gate};
  TRY(check_is_new(store_, snapshot, base.size));
  TRY(store_.check_can_open(2, Headroom::kFull));  // The base, and the map of what has arrived.
  TreeChange change = TRY(plan_first_snapshot(store_, snapshot, kIncomingLayer, base.size, ""));
  change.volume.flatten = order;
  TRY(stage_base(store_, change, base));
  return store_.apply_and_reopen(change);
}

std::shared_ptr<FillingLayer> LazyBase::get() {
  const MutexLock lock{store_.mutex};
  return store_.state().base;
}

Result<void> LazyBase::finish() {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  if (!store_.state().base || !store_.state().base->is_whole() || store_.state().is_rebuilding) return {};
  TRY(store_.check_changeable());
  TRY(store_.directory().reserve().with_room(std::bind_front(&FillingLayer::flush, store_.state().base)));
  const std::size_t depth = store_.tree().chain_to(store_.volume().head_parent).size();
  TRY(store_.check_can_open(depth));
  const SpareDescriptors spares{depth * kFilesPerLayer};
  const std::string layer = store_.tree().base_layer();
  TreeChange change{.volume = store_.volume()};
  change.volume.base = {};

  Result<void> applied = store_.apply(change);
  log_if_failed(store_.directory().measure(layer));
  if (applied) return store_.reload_view();
  const IoGate::Pause paused{store_.io.gate};
  store_.update_serving_state();
  return applied;
}

}  // namespace drover
