#include "engine/replica/purge.h"

#include "engine/replica/copy_plans.h"
#include "engine/replica/file_names.h"
#include "engine/replica/purge_step.h"
#include "engine/replica/shared_runs.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

std::uint64_t removed_bytes(const Catalog& catalog) {
  std::uint64_t bytes = 0;
  for (const PurgeStep& step : purge_steps(catalog)) {
    if (step.kind != PurgeStep::Kind::kPrune) bytes += catalog.layers.at(step.layer).allocated_bytes + 1;
  }
  return bytes;
}

Result<void> try_each_purge_step(LayerStore& store, const std::stop_token& stop,
                                 const PurgeObserver& observer, PurgeStepRunner::Cover cover) {
  const std::uint64_t total = removed_bytes(store.catalog());
  std::set<PurgeStep> tried;
  Result<void> outcome;
  for (bool more = true; more;) {
    const std::uint64_t seen = store.changes().version();
    const Catalog now = store.catalog();
    const std::uint64_t done = total - std::min(total, removed_bytes(now));
    const auto on_progress = [&](Progress moved) { observer.on_progress({done + moved.done, total}); };
    std::string awaited;
    more = false;
    for (const PurgeStep& step : purge_steps(now)) {
      if (tried.contains(step)) continue;
      if (observer.wind_up.stop_requested()) return cancelled();
      on_progress({});
      const auto ran = PurgeStepRunner{store, step, stop, cover}.run(on_progress);
      if (stop.stop_requested()) return cancelled();
      more = true;
      if (ran && *ran == PurgeStepRunner::Outcome::kPinned) {
        awaited = step.layer;
        continue;
      }
      // One layer that cannot be merged must not keep the others' space.
      if (!ran && outcome) outcome = ran.error().while_doing("purge " + step.layer);
      // What a merge has brought into a layer may be hidden by that layer's own child.
      if (ran && step.kind == PurgeStep::Kind::kMerge && !store.catalog().layers.contains(step.layer))
        std::erase_if(tried, [&step](const PurgeStep& each) { return each.layer == step.child; });
      tried.insert(step);
      awaited.clear();
      break;
    }
    observer.on_wait(awaited);
    if (awaited.empty()) continue;
    store.changes().wait(seen, NestedStop{stop, observer.wind_up}.token());
    if (stop.stop_requested()) return cancelled();
  }
  return outcome;
}

// A damaged block that a later layer hides cannot be repaired once the other replicas have freed it, and need
// not be. Looking that far takes many more maps, so it is left for when a merge has met damage.
Result<void> take_purge_steps(LayerStore& store, const std::stop_token& stop, const PurgeObserver& observer) {
  Result<void> outcome = try_each_purge_step(store, stop, observer, PurgeStepRunner::Cover::kChild);
  if (outcome || outcome.error().code() != ErrorCode::kCorrupt) return outcome;
  return try_each_purge_step(store, stop, observer, PurgeStepRunner::Cover::kDescendants);
}

}  // namespace

Result<void> purge_replica(LayerStore& store, const std::stop_token& stop, const PurgeObserver& observer) {
  const Catalog first = store.catalog();
  TRY(first.check_complete());
  if (!first.volume.purging) {
    if (purge_steps(first).empty() && next_run_to_copy(first).empty()) return {};
    TRY(store.amend([](VolumeRecord& volume) { volume.purging = true; }));
  }
  Result<void> outcome = take_purge_steps(store, stop, observer);
  const NestedStop until{stop, observer.wind_up};
  if (!next_run_to_copy(store.catalog()).empty() && !until.token().stop_requested()) {
    outcome = copy_shared_runs(store, until.token(), observer.on_flatten);
    // The copies are this replica's own, so more can be merged now.
    if (outcome) outcome = take_purge_steps(store, stop, observer);
  }
  if (stop.stop_requested() ||
      (until.token().stop_requested() && (!outcome || !next_run_to_copy(store.catalog()).empty())))
    return cancelled();
  const MutexLock lock{store.mutex};
  TRY(store.directory().remove_layer_files(kMergedLayer));
  VolumeRecord volume = store.volume();
  volume.purging = false;
  TRY(store.directory().update(std::move(volume)));
  return outcome;
}

}  // namespace drover
