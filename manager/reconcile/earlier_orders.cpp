// Orders that destroy something, and that this manager found in the store at its start. The store may have
// been put back, so each may have been carried out or cancelled long ago, and the volume written to since.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

bool has_been_written(const v1::VolumeReport& report) {
  return std::ranges::any_of(report.counters(), [](const v1::Counters& counters) {
    return std::ranges::any_of(counters.io(), [](const auto& each) {
      return (each.first == "write" || each.first == "zero") && each.second.requests() > 0;
    });
  });
}

void review_revert(VolumePass& pass, bool is_in_doubt) {
  if (!is_reverting(pass.volume)) return;
  Revert& revert = pass.volume.revert;
  // The replicas may have shown only after it was confirmed that the record is outdated.
  const bool is_confirmed =
      revert.status.has_confirmed() && !pass.is_from_before_term(revert.status.confirmed());
  if (!pass.is_from_before_term(revert.spec.requested()) || (is_confirmed && !is_in_doubt)) return;
  // Any later controller shows on the replicas, but the one that the record names may have served on.
  const bool is_unchanged =
      !pass.had_controller || (pass.report != nullptr && !has_been_written(*pass.report));
  if (!is_in_doubt && (is_unchanged || pass.volume.is_deleting())) {
    *revert.status.mutable_confirmed() = pass.now();
    return;
  }
  revert.end(RevertPhase::FAILED, because(Reason::REVERT_IN_DOUBT));
}

bool has_lost_a_replica(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.replicas(), std::bind_front(&VolumePass::is_missing, &pass));
}

void review_recovery(VolumePass& pass, bool is_in_doubt) {
  const Volume* successor = find_in(pass.world.records.volumes, pass.volume.recovery.spec.successor_id());
  if (!is_in_doubt || !is_recovering(pass.volume) || successor == nullptr ||
      pass.world.clock->age_of(successor->id, successor->spec.created()))
    return;
  // Its record may not list them all.
  const bool is_in_use = std::ranges::any_of(pass.namesakes(), [&](const Part& each) {
    const v1::ReplicaFacts* facts = pass.world.facts_of(each.node, each.name);
    return facts != nullptr && facts->written() && !is_namesake(*successor, each.name);
  });
  // The volume's own replicas go, or are retired, when a recovery has completed.
  const auto is_left = [&pass](const record::Replica& each) {
    return pass.world.facts_of(each.node(), each.name()) != nullptr;
  };
  if (is_in_use || pass.volume.status.found_retired() ||
      (has_lost_a_replica(pass) && std::ranges::none_of(pass.volume.replicas(), is_left)))
    return;
  pass.volume.recovery.end(OperationPhase::FAILED, because(Reason::RECOVERY_IN_DOUBT));
}

// Its replicas were deleted, as they are when a recovery is cancelled.
void review_successor(VolumePass& pass) {
  if (pass.volume.predecessor_id().empty() || !is_cloning(pass.volume) || pass.volume.status.outdated() ||
      !pass.is_from_before_term(pass.volume.spec.created()) || !has_lost_a_replica(pass))
    return;
  pass.volume.status.set_abandoned(true);
  set_error(pass.volume.clone.status, because(Reason::SUCCESSOR_REPLICAS_GONE));
}

}  // namespace

void review_earlier_orders(VolumePass& pass) {
  const bool is_in_doubt = pass.volume.status.outdated() || pass.volume.status.restored();
  review_revert(pass, is_in_doubt);
  review_recovery(pass, is_in_doubt);
  review_successor(pass);
}

}  // namespace drover
