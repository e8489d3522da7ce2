#include "engine/replica/snapshots.h"

#include <utility>

#include "engine/replica/file_names.h"
#include "sparse/base/text.h"

namespace drover {

// The last commit has left that work for later.
void Snapshots::flatten_live_view() {
  MutexLock lock{store_.mutex};
  const LayerStore::View before = store_.chain().below();
  if (before->is_flat()) return;
  lock.unlock();
  auto flat = std::make_shared<const ChainView>(before->flattened());
  lock.lock();
  if (store_.chain().below() == before) store_.switch_view(std::move(flat));
  lock.unlock();
}

// It takes over the map that the head has in memory.
Result<LayerStore::View> Snapshots::view_with_sealed_head(const std::string& layer) {
  const LayerLocation location = store_.directory().locate(layer);
  std::shared_ptr<File> file = TRY(store_.fs().open(location.path, OpenMode::kRead));
  std::shared_ptr<BlockSums> sums = TRY(BlockSums::open(store_.fs(), location.sums_path, location.sums_mode));
  const auto sealed = std::make_shared<Layer>(std::move(store_.chain().head_layer()).release());
  sealed->file = std::move(file);
  sealed->sums = std::move(sums);
  return std::make_shared<const ChainView>(store_.chain().below()->with_unflattened_layer(sealed));
}

Result<void> Snapshots::prepare(const NewSnapshot& snapshot) {
  TRY(store_.io.checkpoint());  // Leaves little to sync during the pause.
  flatten_live_view();
  MutexLock lock{store_.mutex};
  store_.exchange_prepared(nullptr);
  if (const auto namesake = store_.tree().layers.find(snapshot_layer_name(snapshot.name));
      namesake != store_.tree().layers.end() && namesake->second.record.removed)
    store_.await_maintenance(lock);
  TRY(store_.check_changeable(true));
  TRY(check_new_snapshot(store_, snapshot));
  // Users' snapshots stop early enough to leave room for a rebuild's.
  TRY(store_.check_can_open(
      1, snapshot.hidden || store_.state().is_rebuilding ? Headroom::kHalf : Headroom::kFull));
  TRY(free_snapshot_name(store_, snapshot));
  const VolumeRecord& volume = store_.volume();
  const TreeChange change = TRY(plan_seal(store_, snapshot, volume.head, volume.size, volume.head_parent));
  const auto stage = [&]() -> Result<void> {
    store_.mutex.assert_held();
    // NOLINTNEXTLINE(modernize-make-unique): a draft cannot be moved into place.
    std::unique_ptr<PreparedSnapshot> prepared{
        new PreparedSnapshot{snapshot.id, snapshot_layer_name(snapshot.name), change,
                             ReplicaDirectory::Draft{store_.directory()}}};
    for (const auto& [name, plan] : change.layers) TRY(prepared->draft.stage(name, plan));
    store_.exchange_prepared(std::move(prepared));
    return {};
  };
  return snapshot.hidden ? store_.directory().reserve().with_room(stage) : stage();
}

Result<void> Snapshots::commit(const std::string& id) {
  const MutexLock lock{store_.mutex};
  if (store_.prepared() == nullptr || store_.prepared()->id != id)
    return fail(ErrorCode::kRefused, "the snapshot has not been prepared");
  const std::unique_ptr<PreparedSnapshot> prepared = store_.exchange_prepared(nullptr);
  const SpareDescriptors spares;
  const IoGate::Pause paused{store_.io.gate};
  TRY(store_.io.checkpoint_while_paused(Checkpoint::kSealing));
  VolumeRecord volume = store_.volume();
  // A rebuild may have given the head a parent meanwhile.
  if (LayerPlan& plan = prepared->change.layers.at(prepared->layer);
      plan.record.parent != volume.head_parent) {
    plan.record.parent = volume.head_parent;
    TRY(prepared->draft.stage(prepared->layer, plan));
  }
  const std::string sealed = std::exchange(volume.head, prepared->change.volume.head);
  volume.head_parent = prepared->layer;
  const auto commit = [&]() -> Result<void> {
    TRY(prepared->draft.stage_map(prepared->layer, sealed));
    return prepared->draft.commit(volume, {sealed});
  };
  return store_.reopen_head(store_.directory().reserve().with_room(commit),
                            [&]() REQUIRES(store_.mutex) { return view_with_sealed_head(prepared->layer); });
}

void Snapshots::abort() {
  const MutexLock lock{store_.mutex};
  store_.exchange_prepared(nullptr);
}

Result<void> Snapshots::revert(const std::string& snapshot) {
  const MutexLock lock{store_.mutex};
  TRY(store_.check_changeable());
  const std::string layer = TRY(store_.tree().find_snapshot(snapshot));
  auto below = TRY(store_.open_view(layer));
  TreeChange change{.volume = store_.volume()};
  change.replace_head(TRY(store_.unused_head_name()), layer);
  const IoGate::Pause paused{store_.io.gate};
  return store_.reopen_head(store_.apply(change), [&below] { return below; });
}

Result<void> Snapshots::remove(const std::string& snapshot) {
  const MutexLock lock{store_.mutex};
  TRY(store_.check_changeable(true));
  TRY(check_snapshot_name(snapshot));
  const auto layer = store_.tree().find_snapshot(snapshot);
  if (!layer) return {};
  TreeChange change{.volume = store_.volume()};
  change.edit(store_.tree(), *layer).record.removed = true;
  return store_.apply(change);
}

Result<void> Snapshots::record_digest(const std::string& snapshot, const std::string& id,
                                      const std::string& digest) {
  const MutexLock lock{store_.mutex};
  TRY(store_.check_changeable());
  TreeChange change{.volume = store_.volume()};
  LayerRecord& record = change.edit(store_.tree(), TRY(store_.tree().find_snapshot(snapshot))).record;
  if (record.id != id) return fail(ErrorCode::kNotFound, "snapshot {} has been replaced", quote(snapshot));
  if (record.digest == digest) return {};
  if (!record.digest.empty())
    return fail(ErrorCode::kCorrupt, "snapshot {} is damaged: its digest was {}, and is now {}",
                quote(snapshot), record.digest, digest);
  record.digest = digest;
  return store_.apply(change);
}

Result<void> Snapshots::take(const NewSnapshot& snapshot) {
  TRY(prepare(snapshot));
  return commit(snapshot.id);
}

}  // namespace drover
