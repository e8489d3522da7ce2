// Taking, removing and reading a replica's snapshots.

#include "engine/layer/chain_extents.h"
#include "engine/replica/replica.h"
#include "sparse/base/text.h"

namespace drover {

Result<void> Replica::check_new_snapshot(const NewSnapshot& snapshot) {
  TRY(check_snapshot_name(snapshot.name));
  TRY(check_labels(snapshot.labels));
  const Tree& layers = directory_.catalog().layers;
  const auto namesake = layers.find(snapshot_layer_name(snapshot.name));
  if (namesake != layers.end() && !namesake->second.record.removed) {
    return fail(ErrorCode::kExists, "snapshot {} already exists", quote(snapshot.name));
  }
  // The counts of a rebuilding replica say nothing of the volume.
  if (snapshot.hidden || rebuilding_) return {};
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

// A removed snapshot may stay for long, beneath the head or at a fork, but it does not keep its name.
Result<void> Replica::free_snapshot_name(const NewSnapshot& snapshot) {
  const std::string layer = snapshot_layer_name(snapshot.name);
  if (!directory_.catalog().layers.contains(layer)) return {};
  if (rebuilding_ || being_purged_.contains(layer) || directory_.volume().merging.contains(layer)) {
    return fail(ErrorCode::kRefused, "a removed snapshot {} is being purged or rebuilt; try again after that",
                quote(snapshot.name));
  }
  const std::string renamed = snapshot_layer_name("removed-" + snapshot.id);
  TRY(apply(plan_rename(directory_.catalog(), layer, renamed)));
  pins_.rename(layer, renamed);
  return {};
}

// Makes the files of `from` a snapshot on `parent`, with an empty head on top.
Result<TreeChange> Replica::plan_seal(const NewSnapshot& snapshot, const std::string& from,
                                      std::uint64_t size, const std::string& parent) const {
  const std::string layer = snapshot_layer_name(snapshot.name);
  TreeChange change{.volume = directory_.volume()};
  change.layers[layer] = {{.parent = parent,
                           .removed = snapshot.hidden,
                           .user_created = !snapshot.hidden,
                           .created = snapshot.created,
                           .labels = snapshot.labels,
                           .id = snapshot.id,
                           .source = snapshot.source},
                          size,
                          from};
  change.replace_head(TRY(unused_head_name()), layer);
  return change;
}

Result<void> Replica::prepare_snapshot(const NewSnapshot& snapshot) {
  TRY(flush());  // Leaves little to sync during the pause.
  const MutexLock changing{change_mutex_};
  prepared_.reset();
  TRY(check_changeable(true));
  TRY(check_new_snapshot(snapshot));
  // Users' snapshots stop early enough to leave room for a rebuild's.
  TRY(check_can_open(1, snapshot.hidden || rebuilding_ ? Headroom::kHalf : Headroom::kFull));
  TRY(free_snapshot_name(snapshot));
  const VolumeRecord& volume = directory_.volume();
  const TreeChange change = TRY(plan_seal(snapshot, volume.head, volume.size, volume.head_parent));
  const auto stage = [&]() -> Result<void> {
    // NOLINTNEXTLINE(modernize-make-unique): a draft cannot be moved into place.
    std::unique_ptr<PreparedSnapshot> prepared{new PreparedSnapshot{
        snapshot.id, snapshot_layer_name(snapshot.name), change, ReplicaDirectory::Draft{directory_}}};
    for (const auto& [name, plan] : change.layers) TRY(prepared->draft.stage(name, plan));
    prepared_ = std::move(prepared);
    return {};
  };
  return snapshot.hidden ? directory_.reserve().with_room(stage) : stage();
}

Result<void> Replica::commit_snapshot(const std::string& id) {
  const MutexLock changing{change_mutex_};
  if (!prepared_ || prepared_->id != id)
    return fail(ErrorCode::kRefused, "the snapshot has not been prepared");
  const std::unique_ptr<PreparedSnapshot> prepared = std::move(prepared_);
  const SpareDescriptors spares;
  const IoGate::Pause paused{io_gate_};
  TRY(flush_head());
  VolumeRecord volume = directory_.volume();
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
  return reopen_head(directory_.reserve().with_room(commit),
                     [&]() -> Result<std::shared_ptr<const ChainView>> {
                       return std::make_shared<ChainView>(
                           chain_->below()->with_layer(TRY(directory_.open_layer(prepared->layer))));
                     });
}

void Replica::abort_snapshot() {
  const MutexLock changing{change_mutex_};
  prepared_.reset();
}

Result<void> Replica::snapshot(const NewSnapshot& snapshot) {
  TRY(prepare_snapshot(snapshot));
  return commit_snapshot(snapshot.id);
}

Result<void> Replica::revert(const std::string& snapshot) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  const std::string layer = TRY(directory_.catalog().find_snapshot(snapshot));
  auto below = TRY(open_view(layer));
  TreeChange change{.volume = directory_.volume()};
  change.replace_head(TRY(unused_head_name()), layer);
  const IoGate::Pause paused{io_gate_};
  return reopen_head(apply(change), [&below] { return below; });
}

Result<void> Replica::remove_snapshot(const std::string& snapshot) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable(true));
  TRY(check_snapshot_name(snapshot));
  const auto layer = directory_.catalog().find_snapshot(snapshot);
  if (!layer) return {};
  TreeChange change{.volume = directory_.volume()};
  change.edit(directory_.catalog(), *layer).record.removed = true;
  return apply(change);
}

Result<void> Replica::record_digest(const std::string& snapshot, const std::string& id,
                                    const std::string& digest) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  TreeChange change{.volume = directory_.volume()};
  LayerRecord& record =
      change.edit(directory_.catalog(), TRY(directory_.catalog().find_snapshot(snapshot))).record;
  if (record.id != id) return fail(ErrorCode::kNotFound, "snapshot {} has been replaced", quote(snapshot));
  if (record.digest == digest) return {};
  if (!record.digest.empty())
    return fail(ErrorCode::kCorrupt, "snapshot {} is damaged: its digest was {}, and is now {}",
                quote(snapshot), record.digest, digest);
  record.digest = digest;
  return apply(change);
}

Result<std::unique_ptr<Source>> Replica::open_snapshot(const std::string& snapshot, Backing backing) {
  const MutexLock changing{change_mutex_};
  const Catalog& catalog = directory_.catalog();
  if (catalog.volume.rebuilding) TRY(catalog.check_complete());
  return open_pinned(snapshot == kHeadName ? catalog.volume.head : TRY(catalog.find_snapshot(snapshot)),
                     {backing});
}

Result<std::unique_ptr<Source>> Replica::open_snapshot_by_id(const std::string& id,
                                                             ChainSelection selection) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  return open_pinned(TRY(directory_.catalog().find_snapshot_by_id(id)), std::move(selection));
}

Result<std::unique_ptr<Source>> Replica::open_pinned(const std::string& layer, ChainSelection selection) {
  TRY(directory_.check_certain());
  const Catalog& catalog = directory_.catalog();
  selection.voided = readers_voided_.get_token();
  selection.guests = guests_;
  const auto holder = std::make_shared<std::shared_ptr<const ChainView>>(
      layer == catalog.volume.head_parent ? chain_->below() : TRY(open_view(layer)));
  for (const std::string& pinned : catalog.chain_to(layer)) pins_.add(pinned, holder);
  const std::string& id = catalog.layers.at(layer).record.id;
  return make_chain_source(
      {holder, holder->get()}, std::move(selection),
      id.empty() ? catalog.volume.replica_id + "/" + snapshot_of_layer(layer).value_or(kHeadName) : id);
}

Result<std::shared_ptr<const Layer>> Replica::open_layer(const std::string& layer, OpenMode mode) {
  const MutexLock changing{change_mutex_};
  TRY(directory_.check_certain());
  if (!snapshot_of_layer(layer) || !directory_.catalog().layers.contains(layer) ||
      layer == directory_.catalog().base_layer()) {
    return fail(ErrorCode::kNotFound, "there is no sealed layer {}", quote(layer));
  }
  TRY(check_can_open(1));
  auto opened = std::make_shared<const Layer>(TRY(directory_.open_layer(layer, mode)));
  if (!opened->sums)
    return fail(ErrorCode::kCorrupt, "{} is missing; restart the replica", sums_path_of(layer));
  pins_.add(layer, opened);
  return opened;
}

Result<std::vector<Range>> Replica::snapshot_extents(const std::string& snapshot, const std::string& base,
                                                     std::uint64_t from, std::size_t limit) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  const Catalog& catalog = directory_.catalog();
  const auto view = TRY(open_view(TRY(catalog.find_snapshot(snapshot))));
  const auto below =
      base.empty() ? std::make_shared<const ChainView>() : TRY(open_view(TRY(catalog.find_snapshot(base))));
  return changed_extents(*view, *below, from, limit);
}

Result<std::vector<std::string>> Replica::layers_lacking_sums() {
  const MutexLock changing{change_mutex_};
  std::vector<std::string> lacking;
  if (directory_.volume().rebuilding) return lacking;
  for (const auto& [layer, entry] : directory_.catalog().layers) {
    if (being_purged_.contains(layer) || layer == directory_.catalog().base_layer()) continue;
    const auto sums =
        TRY(BlockSums::open(directory_.fs(), directory_.path_of(sums_path_of(layer)), OpenMode::kRead));
    if (sums && snapshot_of_layer(layer) && !TRY(sums->is_complete())) lacking.push_back(layer);
  }
  return lacking;
}

}  // namespace drover
