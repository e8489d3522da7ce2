#include "engine/replica/seal.h"

#include <utility>

#include "engine/replica/file_names.h"
#include "sparse/base/text.h"

namespace drover {

Result<void> check_new_snapshot(LayerStore& store, const NewSnapshot& snapshot) {
  TRY(check_snapshot_name(snapshot.name));
  TRY(check_labels(snapshot.labels));
  const Tree& layers = store.tree().layers;
  const auto namesake = layers.find(snapshot_layer_name(snapshot.name));
  if (namesake != layers.end() && !namesake->second.record.removed) {
    return fail(ErrorCode::kExists, "snapshot {} already exists", quote(snapshot.name));
  }
  // The counts of a rebuilding replica say nothing of the volume.
  if (snapshot.hidden || store.state().is_rebuilding) return {};
  const auto is_kept = [](const auto& layer) {
    return snapshot_of_layer(layer.first) && !layer.second.record.removed;
  };
  if (std::cmp_greater_equal(std::ranges::count_if(layers, is_kept), snapshot.limit)) {
    return fail(ErrorCode::kRefused, "the volume is at its limit of {} snapshots; remove one first",
                snapshot.limit);
  }
  if (layers.size() > kMaxLayers) {
    return fail(ErrorCode::kRefused, "the volume is at the limit of {} layers; run `snapshot purge`",
                kMaxLayers);
  }
  return {};
}

Result<void> free_snapshot_name(LayerStore& store, const NewSnapshot& snapshot) {
  const std::string layer = snapshot_layer_name(snapshot.name);
  if (!store.tree().layers.contains(layer)) return {};
  if (store.state().is_rebuilding || store.busy.altered.contains(layer) ||
      store.volume().merging.contains(layer)) {
    return fail(ErrorCode::kRefused, "a removed snapshot {} is being purged or rebuilt; try again after that",
                quote(snapshot.name));
  }
  const std::string renamed = snapshot_layer_name("removed-" + snapshot.id);
  TRY(store.apply(plan_rename(store.tree(), layer, renamed)));
  store.pins().rename(layer, renamed);
  return {};
}

Result<TreeChange> plan_seal(LayerStore& store, const NewSnapshot& snapshot, const std::string& from,
                             std::uint64_t size, const std::string& parent) {
  const std::string layer = snapshot_layer_name(snapshot.name);
  TreeChange change{.volume = store.volume()};
  change.layers[layer] = {{.parent = parent,
                           .removed = snapshot.hidden,
                           .user_created = !snapshot.hidden,
                           .created = snapshot.created,
                           .labels = snapshot.labels,
                           .id = snapshot.id,
                           .source = snapshot.source,
                           .origin_id = snapshot.origin_id},
                          size,
                          from};
  change.replace_head(TRY(store.unused_head_name()), layer);
  return change;
}

Result<void> check_fits(std::uint64_t snapshot_size, std::uint64_t volume_size) {
  if (snapshot_size <= volume_size) return {};
  return fail(ErrorCode::kRefused,
              "the target is too small: its size, {} bytes, is smaller than the snapshot's {}", volume_size,
              snapshot_size);
}

Result<void> check_is_new(LayerStore& store, const NewSnapshot& snapshot, std::uint64_t size) {
  TRY(store.check_changeable());
  if (store.tree().layers.size() > 1 || !store.chain().head_layer().is_empty())
    return fail(ErrorCode::kRefused, "the target is not empty: a linked or lazy clone needs new replicas");
  TRY(check_fits(size, store.io.size()));
  return check_new_snapshot(store, snapshot);
}

Result<TreeChange> plan_first_snapshot(LayerStore& store, const NewSnapshot& snapshot,
                                       const std::string& from, std::uint64_t size,
                                       const std::string& parent) {
  TreeChange change = TRY(plan_seal(store, snapshot, from, size, parent));
  change.volume.clone = {CloneState::kComplete, false, snapshot.name, snapshot.source};
  return change;
}

}  // namespace drover
