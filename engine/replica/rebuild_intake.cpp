#include "engine/replica/rebuild_intake.h"

#include <utility>

#include "engine/layer/layer_patch.h"
#include "engine/replica/file_names.h"
#include "engine/replica/link_folder.h"
#include "engine/replica/purge_step.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"

namespace drover {

Result<void> RebuildIntake::check_rebuilding() {
  if (store_.state().is_rebuilding) return {};
  return fail(ErrorCode::kRefused, "the replica is not rebuilding");
}

Result<void> RebuildIntake::check_sound() {
  const MutexLock lock{store_.mutex};
  return last_patch_ ? last_patch_->check_writable() : Result<void>{};
}

Result<void> RebuildIntake::begin(const RebuildPlan& plan, const std::stop_token& stop) {
  TRY(check_volume_size(plan.size));
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(end_last_patch());
  TRY(store_.check_can_open(1));  // Before its own data is taken apart.
  VolumeRecord volume = store_.volume();
  copy_membership_keys(store_.directory().record_file().read(), volume);
  if (volume.backing.digest != plan.backing.digest) {
    if (!volume.backing.path.empty()) {
      return fail(ErrorCode::kRefused,
                  "its backing file {} is a different image from the volume's, which is {}",
                  volume.backing.path, plan.backing.path.empty() ? "none" : plan.backing.path);
    }
    TRY(store_.directory()
            .take_backing(plan.backing, plan.size, stop)
            .while_doing("look for the volume's image at its own path, for want of --backing-file"));
  }
  // A shared layer that it lets go of becomes another directory's to alter.
  if (TRY(store_.shares_any(store_.tree().layer_names())))
    std::exchange(store_.readers_voided, {}).request_stop();
  store_.views.clear_and_drain();
  const IoGate::Pause paused{store_.io.gate};
  const auto empty_the_head = [&]() REQUIRES(store_.mutex, store_.io.gate) -> Result<void> {
    TRY(store_.io.checkpoint_while_paused(Checkpoint::kSealing));
    TreeChange change{.volume = volume, .dropped = {kIncomingLayer, kMergedLayer}};
    // The old head is kept, since most of it is likely to be right.
    if (!store_.chain().head_layer().is_empty()) {
      const std::string id = random_uuid();
      change.layers[fmt::format("{}{}.img", kOldHeadPrefix, id)] = {
          {.parent = volume.head_parent, .removed = true, .created = utc_timestamp(), .id = id},
          volume.size,
          volume.head};
    }
    change.volume.size = plan.size;
    change.replace_head(TRY(store_.unused_head_name()), "");
    change.volume.rebuilding = true;
    change.volume.purging = false;
    change.volume.clone = {};
    change.volume.backing = store_.directory().backing().record;
    plan.identify(change.volume);
    change.membership_keys = MembershipKeys::kReplace;
    return store_.apply(change);
  };
  anchor_.clear();
  preloaded_.reset();
  Result<void> begun = empty_the_head();
  if (!begun && volume.backing.path.empty()) TRY(store_.directory().take_backing({}, plan.size, stop));
  return store_.reopen_head(std::move(begun),
                            [&backing = store_.directory().backing()] { return backing.view; });
}

std::vector<std::string> RebuildIntake::own_layers() {
  std::vector<std::string> chain = store_.tree().chain_to(store_.volume().head);
  const auto anchor = std::ranges::find(chain, anchor_);
  if (anchor != chain.end()) chain.erase(chain.begin(), anchor + 1);
  return chain;
}

Result<void> RebuildIntake::fold_unwanted(const Tree& wanted, const std::stop_token& stop) {
  for (std::set<PurgeStep> tried;;) {
    MutexLock lock{store_.mutex};
    const std::vector<PurgeStep> steps = catch_up_steps(store_.tree(), wanted, own_layers());
    lock.unlock();
    const auto step =
        std::ranges::find_if(steps, [&tried](const PurgeStep& each) { return tried.insert(each).second; });
    if (step == steps.end()) return {};
    TRY(PurgeStepRunner{store_, *step, stop}.run(ignore_progress));
  }
}

Result<void> RebuildIntake::take_tree(const Tree& wanted, const std::string& anchor,
                                      const std::stop_token& stop, const std::string& kept_base) {
  TRY(drop_base_unless_kept(wanted, kept_base));
  log_if_failed(fold_unwanted(wanted, stop));
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(store_.check_changeable(true));
  TRY(end_last_patch());
  const std::vector<std::string> own = own_layers();

  if (std::ranges::any_of(own, [&wanted](const std::string& layer) { return wanted.contains(layer); }) ||
      (!anchor.empty() && !wanted.contains(anchor))) {
    return fail(ErrorCode::kRefused, "the source's snapshots do not fit those taken during the rebuild");
  }
  Catalog after{.volume = store_.volume(), .layers = wanted};
  TRY(after.check_tree());
  TreeChange change = plan_rebuilt_tree(store_.tree(), wanted, own, anchor);
  for (auto& [layer, plan] : change.layers) {
    if (!wanted.contains(layer) || plan.files_of.empty()) continue;
    const LayerEntry& ours = store_.tree().layers.at(plan.files_of);
    const bool grows = ours.size < plan.size;
    // Links that it kept through a flatten that it missed would tie the volume to its source for good.
    const bool was_flattened = ours.record.level > 0 && plan.record.level == 0;
    if ((grows || was_flattened) && TRY(is_relied_on(plan.files_of))) plan.files_of.clear();
    // A pin goes by name.
    if (plan.files_of != layer && store_.pins().is_pinned(plan.files_of)) plan.files_of.clear();
  }
  TRY(store_.apply(change));
  anchor_ = anchor;
  return {};
}

// After a failed sync, what the layer seems to hold may not be on the disk.
Result<void> RebuildIntake::end_last_patch() {
  if (last_patch_) TRY(last_patch_->check_writable());
  last_patch_.reset();
  return {};
}

Result<bool> RebuildIntake::is_relied_on(const std::string& layer) {
  TRY(check_rebuilding());
  return store_.pins().is_pinned(layer) || TRY(store_.directory().is_shared(layer));
}

Result<void> RebuildIntake::unshare_layer(const std::string& layer) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  return TRY(is_relied_on(layer)) ? give_empty_files(layer) : Result<void>{};
}

Result<void> RebuildIntake::empty_layer(const std::string& layer) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(check_rebuilding());
  return give_empty_files(layer);
}

Result<void> RebuildIntake::give_empty_files(const std::string& layer) {
  TreeChange change{.volume = store_.volume()};
  change.edit(store_.tree(), layer).files_of.clear();
  return store_.apply(change);
}

Result<std::unique_ptr<Sink>> RebuildIntake::patch_layer(const std::string& layer,
                                                         std::span<const Range> ranges) {
  MutexLock lock{store_.mutex};
  TRY(check_rebuilding());
  TRY(end_last_patch());
  std::shared_ptr<WritableLayer> writable = last_patch_ = TRY(store_.directory().open_writable(layer));
  store_.advance_generation();
  lock.unlock();
  return make_patch_sink(std::move(writable), ranges);
}

Result<void> RebuildIntake::finish() {
  const MutexLock lock{store_.mutex};
  TRY(check_rebuilding());
  TRY(end_last_patch());
  for (const auto& [layer, entry] : store_.tree().layers) TRY(store_.directory().measure(layer));
  LayerStore::View below = std::exchange(preloaded_, nullptr);
  if (!below || preloaded_generation_ != store_.generation())
    below = TRY(store_.open_view(store_.volume().head_parent));
  const IoGate::Pause paused{store_.io.gate};
  TRY(store_.io.checkpoint_while_paused(Checkpoint::kSealing));
  VolumeRecord volume = store_.volume();
  volume.rebuilding = false;
  Result<void> finished = store_.directory().update(std::move(volume));
  store_.chain().set_below(std::move(below));
  store_.update_serving_state();
  return finished;
}

Result<void> RebuildIntake::take_base(const NewBase& base) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(end_last_patch());
  const Catalog& catalog = store_.tree();
  const auto layer = counterpart_in(catalog.layers, "", {.id = base.record.layer_id});
  if (!store_.state().is_rebuilding || !layer || catalog.layers.at(*layer).size != base.size)
    return fail(ErrorCode::kRefused, "the replica is not rebuilding, or has no layer for the source's base");
  TreeChange change{.volume = catalog.volume};
  change.edit(catalog, *layer).files_of = kIncomingLayer;
  TRY(stage_base(store_, change, base));
  return apply_base_change(change);
}

Result<void> RebuildIntake::borrow_layers(const Linker& link) {
  MutexLock lock{store_.mutex};
  const auto folder = TRY(LinkFolder::make(store_.directory().fs(), store_.directory().path()));
  lock.unlock();
  const LinkedLayers linked = TRY(link(folder->path()));

  lock.lock();
  store_.await_maintenance(lock);
  TRY(check_rebuilding());
  TRY(end_last_patch());
  const Catalog& catalog = store_.tree();
  TreeChange change{.volume = catalog.volume};
  for (std::size_t index = 0; index < linked.layers.size(); ++index) {
    const LayerEntry& theirs = linked.layers[index];
    const auto ours = counterpart_in(catalog.layers, "", theirs.record);
    if (ours && *ours != catalog.base_layer() && catalog.layers.at(*ours).size == theirs.size)
      change.edit(catalog, *ours).files_of = folder->layer_name(index);
  }
  return change.layers.empty() ? Result<void>{} : store_.apply(change);
}

Result<void> RebuildIntake::apply_base_change(const TreeChange& change) {
  Result<void> applied = store_.apply(change);
  const IoGate::Pause paused{store_.io.gate};
  store_.update_serving_state();
  return applied;
}

// Only a base that stays just as it is can go on arriving. Its sums may be ahead of its data, so nothing of
// it can pass for part of an ordinary layer.
Result<void> RebuildIntake::drop_base_unless_kept(const Tree& wanted, const std::string& kept_base) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  TRY(check_rebuilding());
  const std::string base = store_.tree().base_layer();
  if (!store_.state().base || (base == kept_base && wanted.contains(base) &&
                               wanted.at(base).record.id == store_.volume().base.layer_id))
    return {};
  TreeChange change{.volume = store_.volume()};
  change.edit(store_.tree(), base).files_of.clear();
  change.volume.base = {};
  return apply_base_change(change);
}

Result<void> RebuildIntake::preload_view() {
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  preloaded_.reset();
  const std::uint64_t generation = store_.generation();
  const ChainLocation chain = store_.directory().locate_chain(store_.volume().head_parent);
  TRY(store_.check_can_open(chain.layers.size()));
  preloaded_ = TRY(store_.load(lock, [&] { return load_chain(store_.fs(), chain); }));
  preloaded_generation_ = generation;
  return {};
}

}  // namespace drover
