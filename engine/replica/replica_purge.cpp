// Getting rid of a replica's removed snapshots while it serves.

#include <algorithm>

#include "engine/layer/layer_scan.h"
#include "engine/replica/copy_plans.h"
#include "engine/replica/replica.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/time.h"
#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

// Nothing else in a purge fails with this code.
Error pinned() { return fail(ErrorCode::kUnavailable, "the layer is being read"); }

std::uint64_t removed_bytes(const Catalog& catalog) {
  std::uint64_t bytes = 0;
  for (const PurgeStep& step : purge_steps(catalog)) {
    if (step.kind != PurgeStep::Kind::kPrune) bytes += catalog.layers.at(step.layer).allocated_bytes + 1;
  }
  return bytes;
}

}  // namespace

Result<void> Replica::purge(const std::stop_token& stop, const PurgeObserver& observer) {
  const Catalog first = catalog();
  TRY(first.check_complete());
  if (!first.volume.purging) {
    if (purge_steps(first).empty() && next_run_to_copy(first).empty()) return {};
    TRY(amend([](VolumeRecord& volume) { volume.purging = true; }));
  }
  Result<void> outcome = take_purge_steps(stop, observer);
  const NestedStop until{stop, observer.wind_up};
  if (!next_run_to_copy(catalog()).empty() && !until.token().stop_requested()) {
    outcome = copy_runs(until.token(), observer);
    // The copies are this replica's own, so more can be merged now.
    if (outcome) outcome = take_purge_steps(stop, observer);
  }
  if (stop.stop_requested() ||
      (until.token().stop_requested() && (!outcome || !next_run_to_copy(catalog()).empty())))
    return cancelled();
  const MutexLock changing{change_mutex_};
  TRY(directory_.remove_layer_files(kMergedLayer));
  VolumeRecord volume = directory_.volume();
  volume.purging = false;
  TRY(directory_.update(std::move(volume)));
  return outcome;
}

Result<void> Replica::take_purge_steps(const std::stop_token& stop, const PurgeObserver& observer) {
  const std::uint64_t total = removed_bytes(catalog());
  std::set<PurgeStep> tried;
  Result<void> outcome;
  for (bool more = true; more;) {
    const Catalog now = catalog();
    const std::uint64_t done = total - std::min(total, removed_bytes(now));
    const auto on_progress = [&](Progress moved) { observer.on_progress({done + moved.done, total}); };
    std::string awaited;
    more = false;
    for (const PurgeStep& step : purge_steps(now)) {
      if (tried.contains(step)) continue;
      if (observer.wind_up.stop_requested()) return cancelled();
      on_progress({});
      const Result<StepOutcome> ran = run_step(step, stop, on_progress);
      if (stop.stop_requested()) return cancelled();
      more = true;
      if (ran && *ran == StepOutcome::kPinned) {
        awaited = step.layer;
        continue;
      }
      // One layer that cannot be merged must not keep the others' space.
      if (!ran && outcome) outcome = ran.error().while_doing("purge " + step.layer);
      // What a merge has brought into a layer may be hidden by that layer's own child.
      if (ran && step.kind == PurgeStep::Kind::kMerge && !catalog().layers.contains(step.layer))
        std::erase_if(tried, [&step](const PurgeStep& each) { return each.layer == step.child; });
      tried.insert(step);
      awaited.clear();
      break;
    }
    observer.on_wait(awaited);
    if (!awaited.empty()) TRY(sleep_until(monotonic_now() + kPinCheckInterval, stop));
  }
  return outcome;
}

Result<Replica::StepOutcome> Replica::run_step(const PurgeStep& step, const std::stop_token& stop,
                                               const ProgressHandler& on_progress) {
  const SpareDescriptors spares;  // A purge is what frees descriptors.
  MutexLock changing{change_mutex_};
  TRY(check_changeable(true));
  const Catalog& catalog = directory_.catalog();
  // The tree may have changed since the step was planned.
  const std::vector<std::string> children =
      step.child.empty() ? std::vector<std::string>{} : std::vector{step.child};
  const auto found = catalog.layers.find(step.layer);
  if (found == catalog.layers.end() || !(found->second.record.removed || rebuilding_) ||
      catalog.children_of(step.layer) != children) {
    return StepOutcome::kDone;
  }
  // Readers keep their open files, and other directories their links.
  if (step.kind == PurgeStep::Kind::kDelete) {
    if (step.layer == catalog.base_layer()) return StepOutcome::kDone;
    // The last directory to have a layer alters it, whoever still reads it here.
    if (TRY(directory_.is_shared(step.layer))) {
      if (pins_.is_pinned(step.layer)) return StepOutcome::kPinned;
      const IoGate::Pause drained{io_gate_};
    }
    TreeChange change{.volume = catalog.volume, .dropped = {step.layer}};
    change.volume.merging.erase(step.layer);
    TRY(apply(change));
    return StepOutcome::kDone;
  }
  for (const std::string& layer : altered_by(step)) {
    if (layer == catalog.base_layer() || TRY(directory_.is_shared(layer))) return StepOutcome::kDone;
    if (pins_.is_pinned(layer)) return StepOutcome::kPinned;
  }
  being_purged_ = {step.layer, step.child};
  hidden_.clear();
  changing.unlock();
  const Result<void> outcome =
      step.kind == PurgeStep::Kind::kPrune ? prune(step, stop) : merge(step, stop, on_progress);
  changing.lock();
  being_purged_.clear();
  if (!outcome && outcome.error().code() == pinned().code()) return StepOutcome::kPinned;
  TRY(outcome);
  return StepOutcome::kDone;
}

// Opens the step's layers for writing, with the mark that lets recovery mend their maps.
Result<void> Replica::while_altering(
    const PurgeStep& step, const std::function<Result<void>(WritableLayer&, WritableLayer*)>& alter) {
  const std::vector<std::string> layers = altered_by(step);
  MutexLock changing{change_mutex_};
  const auto lower = TRY(directory_.open_writable(step.layer));
  const auto upper = layers.size() > 1 ? TRY(directory_.open_writable(step.child)) : nullptr;
  changing.unlock();
  TRY(amend([&layers](VolumeRecord& volume) { volume.merging.insert(layers.begin(), layers.end()); }));
  Result<void> outcome = alter(*lower, upper.get());
  changing.lock();
  TRY(lower->check_writable());
  if (upper) TRY(upper->check_writable());
  VolumeRecord volume = directory_.volume();
  for (const std::string& layer : layers) {
    volume.merging.erase(layer);
    if (directory_.catalog().layers.contains(layer)) log_if_failed(directory_.measure(layer));
  }
  log_if_failed(directory_.update(std::move(volume)));
  return outcome;
}

Result<void> Replica::publish_step(const PurgeStep& step, const std::function<Result<void>()>& change,
                                   const ViewChange& follow) {
  const MutexLock changing{change_mutex_};
  for (const std::string& layer : altered_by(step)) {
    // A clone may have linked it since the step began. The next look passes over the step then.
    if (pins_.is_pinned(layer) || TRY(directory_.is_shared(layer))) return pinned();
  }
  forget_views();
  const std::vector<std::string> chain = directory_.catalog().chain_to(directory_.volume().head_parent);
  const auto lower = static_cast<std::size_t>(std::ranges::find(chain, step.layer) - chain.begin());
  // What a prune takes away is hidden already, so only reads that are under way can still want it.
  const bool moves_blocks = follow && !rebuilding_ && lower < chain.size();
  Result<void> changed = change();
  const auto below = [&]() -> Result<std::shared_ptr<const ChainView>> {
    if (!moves_blocks) return chain_->below();
    // Only the maps know how far it came. Reading them at every step would cost the square of the extents.
    if (!changed) return directory_.view_at(directory_.volume().head_parent);
    return std::make_shared<const ChainView>(TRY(follow(*chain_->below(), lower)));
  }();
  const IoGate::Pause paused{io_gate_};
  if (below) chain_->set_below(*below);
  if (!below) changed = below.error();
  // The live chain and the durable maps may disagree on where a block is.
  const bool is_refusal =
      !changed && below &&
      (changed.error().code() == ErrorCode::kNoSpace || changed.error().code() == ErrorCode::kRefused);
  if (!changed && follow && !rebuilding_ && !is_refusal) {
    changed = sound_ =
        fail(ErrorCode::kIo, "a merge failed midway; restart the replica: {}", changed.error().message());
  }
  decide_whether_to_serve();
  return changed;
}

Result<void> Replica::prune(const PurgeStep& step, const std::stop_token& stop) {
  MutexLock changing{change_mutex_};
  if (directory_.catalog().children_of(step.layer) != std::vector{step.child}) return {};
  // A head counts with what it held before a flush.
  const bool under_head = step.child == directory_.volume().head;
  const Layer cover = under_head ? chain_->head().copy() : TRY(directory_.open_layer(step.child));
  const std::vector<Range> hidden = hidden_ranges(TRY(directory_.open_layer(step.layer)).map, cover.map);
  changing.unlock();
  if (hidden.empty()) return {};
  if (under_head) TRY(flush());
  const auto publish = [&](const std::function<Result<void>()>& change, std::uint64_t /*moved_end*/) {
    return publish_step(step, change);
  };
  const MergeContext context{publish, directory_.reserve(), *directory_.disk_reserve(), stop};
  return while_altering(step, [&](WritableLayer& lower, WritableLayer* /*upper*/) {
    return prune_layer(lower, hidden, context);
  });
}

Result<void> Replica::merge(const PurgeStep& step, const std::stop_token& stop,
                            const ProgressHandler& on_progress) {
  if (const MutexLock changing{change_mutex_};
      directory_.catalog().layers.at(step.layer).size < directory_.catalog().layers.at(step.child).size) {
    TreeChange growth{.volume = directory_.volume()};
    growth.edit(directory_.catalog(), step.layer).size = directory_.catalog().layers.at(step.child).size;
    TRY(apply(growth));
  }
  TRY(prune({PurgeStep::Kind::kPrune, step.layer, step.child}, stop));
  return while_altering(step, [&](WritableLayer& lower, WritableLayer* upper) -> Result<void> {
    if (lower.size() != upper->size()) return fail(ErrorCode::kCorrupt, "it is larger than its child");
    const bool keeps_lower = data_bytes_in(lower.copy().map) > data_bytes_in(upper->copy().map);
    const auto publish = [&](const std::function<Result<void>()>& change, std::uint64_t moved_end) {
      return publish_step(step, change, [&](const ChainView& view, std::size_t at) -> Result<ChainView> {
        return keeps_lower ? view.with_blocks_moved(at + 1, at, moved_end)
                           : view.with_blocks_moved(at, at + 1, moved_end);
      });
    };
    const MergeContext context{publish, directory_.reserve(), *directory_.disk_reserve(), stop};
    TRY(move_extents(keeps_lower ? *upper : lower, keeps_lower ? lower : *upper, context, on_progress));
    const auto join = [&] {
      const Catalog& catalog = directory_.catalog();
      TreeChange change{.volume = catalog.volume, .dropped = {step.layer}};
      change.set_parent(catalog, step.child, catalog.layers.at(step.layer).record.parent);
      if (keeps_lower) change.layers.at(step.child).files_of = step.layer;
      return apply(change);
    };
    return publish_step(step, join, [&](const ChainView& view, std::size_t at) -> Result<ChainView> {
      return view.with_layers_merged(at, TRY(directory_.open_layer(step.child)));
    });
  });
}

}  // namespace drover
