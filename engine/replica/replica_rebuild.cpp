// A replica as the target of a rebuild.

#include "engine/layer/layer_patch.h"
#include "engine/replica/create_replica.h"
#include "engine/replica/replica.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

Result<void> check_rebuilding(bool rebuilding) {
  if (rebuilding) return {};
  return fail(ErrorCode::kRefused, "the replica is not rebuilding");
}

}  // namespace

Result<void> Replica::begin_rebuild(const RebuildPlan& plan, const std::stop_token& stop) {
  TRY(check_volume_size(plan.size));
  const MutexLock changing{change_mutex_};
  TRY(check_last_patch());
  TRY(check_can_open(1));  // Before its own data is taken apart.
  const VolumeRecord volume = directory_.volume();
  if (volume.backing.digest != plan.backing.digest) {
    if (!volume.backing.path.empty()) {
      return fail(ErrorCode::kRefused,
                  "its backing file {} is a different image from the volume's, which is {}",
                  volume.backing.path, plan.backing.path.empty() ? "none" : plan.backing.path);
    }
    TRY(directory_.take_backing(plan.backing, plan.size, stop)
            .while_doing("look for the volume's image at its own path, for want of --backing-file"));
  }
  // A shared layer that it lets go of becomes another directory's to alter.
  if (TRY(shares_any(directory_.catalog().layer_names()))) std::exchange(readers_voided_, {}).request_stop();
  const IoGate::Pause paused{io_gate_};
  const auto begin = [&]() -> Result<void> {
    TRY(flush_head());
    TreeChange change{.volume = volume, .dropped = {kIncomingLayer, kMergedLayer}};
    // The old head is kept, since most of it is likely to be right.
    if (!chain_->head().is_empty()) {
      const std::string id = random_uuid();
      change.layers[fmt::format("{}{}.img", kOldHeadPrefix, id)] = {
          {.parent = volume.head_parent, .removed = true, .created = utc_timestamp(), .id = id},
          volume.size,
          volume.head};
    }
    change.volume.size = plan.size;
    change.replace_head(TRY(unused_head_name()), "");
    change.volume.rebuilding = true;
    change.volume.purging = false;
    change.volume.clone = {};
    change.volume.backing = directory_.backing().record;
    plan.identify(change.volume);
    return apply(change);
  };
  rebuild_anchor_.clear();
  Result<void> begun = begin();
  if (!begun && volume.backing.path.empty()) TRY(directory_.take_backing({}, plan.size, stop));
  return reopen_head(std::move(begun), [this] { return directory_.backing().view; });
}

std::vector<std::string> Replica::own_layers() const {
  std::vector<std::string> chain = directory_.catalog().chain_to(directory_.volume().head);
  const auto anchor = std::ranges::find(chain, rebuild_anchor_);
  if (anchor != chain.end()) chain.erase(chain.begin(), anchor + 1);
  return chain;
}

Result<void> Replica::fold_unwanted(const Tree& wanted, const std::stop_token& stop) {
  for (std::set<PurgeStep> tried;;) {
    MutexLock changing{change_mutex_};
    const std::vector<PurgeStep> steps = catch_up_steps(directory_.catalog(), wanted, own_layers());
    changing.unlock();
    const auto step =
        std::ranges::find_if(steps, [&tried](const PurgeStep& each) { return tried.insert(each).second; });
    if (step == steps.end()) return {};
    TRY(run_step(*step, stop, ignore_progress));
  }
}

Result<void> Replica::take_tree(const Tree& wanted, const std::string& anchor, const std::stop_token& stop,
                                const std::string& kept_base) {
  TRY(check_rebuilding(catalog().volume.rebuilding));
  if (const MutexLock changing{change_mutex_}; base_) {
    // Only a base that stays just as it is can go on arriving.
    const std::string base = directory_.catalog().base_layer();
    if (base != kept_base || !wanted.contains(base) ||
        wanted.at(base).record.id != directory_.volume().base.layer_id)
      TRY(drop_base());
  }
  log_if_failed(fold_unwanted(wanted, stop));
  const MutexLock changing{change_mutex_};
  TRY(check_changeable(true));
  TRY(check_last_patch());
  const std::vector<std::string> own = own_layers();

  if (std::ranges::any_of(own, [&wanted](const std::string& layer) { return wanted.contains(layer); }) ||
      (!anchor.empty() && !wanted.contains(anchor))) {
    return fail(ErrorCode::kRefused, "the source's snapshots do not fit those taken during the rebuild");
  }
  Catalog after{.volume = directory_.volume(), .layers = wanted};
  TRY(after.check_tree());
  TreeChange change = plan_rebuilt_tree(directory_.catalog(), wanted, own, anchor);
  for (auto& [layer, plan] : change.layers) {
    if (!wanted.contains(layer) || plan.files_of.empty()) continue;
    const LayerEntry& ours = directory_.catalog().layers.at(plan.files_of);
    const bool grows = ours.size < plan.size;
    // Links that it kept through a flatten that it missed would tie the volume to its source for good.
    const bool was_flattened = ours.record.level > 0 && plan.record.level == 0;
    if ((grows || was_flattened) && TRY(is_relied_on(plan.files_of))) plan.files_of.clear();
    // A pin goes by name.
    if (plan.files_of != layer && pins_.is_pinned(plan.files_of)) plan.files_of.clear();
  }
  TRY(apply(change));
  rebuild_anchor_ = anchor;
  return {};
}

// After a failed sync, what the layer seems to hold may not be on the disk.
Result<void> Replica::check_last_patch() {
  if (last_patch_) TRY(last_patch_->check_writable());
  last_patch_.reset();
  return {};
}

Result<bool> Replica::is_relied_on(const std::string& layer) {
  TRY(check_rebuilding(rebuilding_));
  return pins_.is_pinned(layer) || TRY(directory_.is_shared(layer));
}

Result<void> Replica::unshare_layer(const std::string& layer) {
  const MutexLock changing{change_mutex_};
  if (!TRY(is_relied_on(layer))) return {};
  TreeChange change{.volume = directory_.volume()};
  change.edit(directory_.catalog(), layer).files_of.clear();
  return apply(change);
}

Result<std::unique_ptr<Sink>> Replica::patch_layer(const std::string& layer, std::span<const Range> ranges) {
  MutexLock changing{change_mutex_};
  TRY(check_rebuilding(rebuilding_));
  TRY(check_last_patch());
  std::shared_ptr<WritableLayer> writable = last_patch_ = TRY(directory_.open_writable(layer));
  changing.unlock();
  return make_patch_sink(std::move(writable), ranges);
}

Result<void> Replica::finish_rebuild() {
  const MutexLock changing{change_mutex_};
  TRY(check_rebuilding(rebuilding_));
  TRY(check_last_patch());
  for (const auto& [layer, entry] : directory_.catalog().layers) TRY(directory_.measure(layer));
  auto below = TRY(open_view(directory_.volume().head_parent));
  const IoGate::Pause paused{io_gate_};
  TRY(flush_head());
  VolumeRecord volume = directory_.volume();
  volume.rebuilding = false;
  Result<void> finished = directory_.update(std::move(volume));
  chain_->set_below(std::move(below));
  decide_whether_to_serve();
  return finished;
}

}  // namespace drover
