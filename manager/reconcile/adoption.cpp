// A volume whose first replica is made from a directory that was not Drover's, or not this volume's.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

// The record then learns of the snapshots as an outdated one does.
void complete_adoption(Volume& volume) {
  volume.adoption.end(OperationPhase::COMPLETED);
  volume.status.mutable_replicas(0)->set_joined(true);
  volume.status.set_initialized(true);
  volume.status.set_outdated(true);
}

}  // namespace

void decide_adoption(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (volume.adoption.phase() != OperationPhase::PENDING || volume.is_deleting()) return;
  if (!awaits_adoption(volume)) return volume.adoption.end(OperationPhase::COMPLETED);
  const record::Replica& replica = volume.status.replicas(0);
  if (pass.world.facts_of(replica.node(), replica.name()) != nullptr) return complete_adoption(volume);
  const StepOutcome* outcome = pass.outcome_of({StepKind::kAdoptDirectory});
  if (outcome == nullptr || !outcome->has_failed() ||
      outcome->result.error().code() == ErrorCode::kUnavailable)
    return;
  volume.adoption.end(OperationPhase::FAILED, peer_error(outcome->result.error()));
  // Whatever the node may have made of the directory stays, as an orphan.
  volume.status.clear_replicas();
}

void drive_adoption(VolumePass& pass) {
  const Volume& volume = pass.volume;
  const record::AdoptionSpec& spec = volume.adoption.spec;
  if (volume.adoption.phase() == OperationPhase::FAILED)
    return pass.explain(because(Reason::ADOPTION_FAILED, volume.adoption.status.error()));
  if (pass.world.is_gone(spec.node())) return pass.explain(because(Reason::NODE_DOWN, spec.node()));
  const std::string& image_id = volume.spec.image_id();
  if (const v1::ImageCopy* copy = pass.world.image_copy(spec.node(), image_id);
      !image_id.empty() && (copy == nullptr || copy->state() != v1::ImageCopy::READY))
    return pass.explain(because(Reason::AWAITING_IMAGE, volume.spec.backing_image()));
  v1::ReplicaAdoptRequest request;
  request.set_name(volume.status.replicas(0).name());
  request.set_directory(spec.directory());
  request.set_image(image_id);
  pass.explain(because(Reason::ADOPTING, spec.directory(), spec.node()));
  pass.tell_agent(spec.node(), {StepKind::kAdoptDirectory}, request);
}

}  // namespace drover
