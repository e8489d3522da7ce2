// A volume whose first replica is made from a directory that was not Drover's, or not this volume's.

#include "manager/reconcile/pass.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// The record then learns of the snapshots as an outdated one does.
void complete_adoption(VolumePass& pass) {
  pass.volume.mutable_adoption()->set_state(word::kCompleted);
  pass.volume.mutable_replicas(0)->set_joined(true);
  pass.internal_status().set_initialized(true);
  pass.internal_status().set_outdated(true);
}

}  // namespace

void decide_adoption(VolumePass& pass) {
  if (pass.volume.adoption().state() != word::kPending || pass.volume.deleting()) return;
  const v1::Replica& replica = pass.volume.replicas(0);
  if (pass.world.facts_of(replica.node(), replica.name()) != nullptr) return complete_adoption(pass);
  const StepOutcome* outcome = pass.outcome_of({StepKind::kAdoptDirectory});
  if (outcome == nullptr || !outcome->has_failed() ||
      outcome->result.error().code() == ErrorCode::kUnavailable)
    return;
  pass.volume.mutable_adoption()->set_state(word::kFailed);
  pass.volume.mutable_adoption()->set_error(printable(outcome->result.error().message()));
  // Whatever the node may have made of the directory stays, as an orphan.
  pass.volume.clear_replicas();
}

void drive_adoption(VolumePass& pass) {
  const v1::Adoption& adoption = pass.volume.adoption();
  if (adoption.state() == word::kFailed) return pass.explain("its adoption has failed: " + adoption.error());
  if (pass.world.is_gone(adoption.node())) return pass.explain(adoption.node() + " is down");
  const std::string& image_id = pass.internal_status().image_id();
  if (const v1::ImageCopy* copy = pass.world.image_copy(adoption.node(), image_id);
      !image_id.empty() && (copy == nullptr || copy->state() != v1::ImageCopy::READY))
    return pass.explain("waiting for the image " + pass.volume.backing_image());
  v1::ReplicaAdoptRequest request;
  request.set_name(pass.volume.replicas(0).name());
  request.set_directory(adoption.directory());
  request.set_image(image_id);
  pass.explain(fmt::format("adopting {} on {}", adoption.directory(), adoption.node()));
  pass.tell_agent(adoption.node(), {StepKind::kAdoptDirectory}, request);
}

}  // namespace drover
