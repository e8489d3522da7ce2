// Replicas' directories and processes.

#include "manager/reconcile/pass.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

StepKey creation_of(const record::Replica& replica) { return {StepKind::kCreateReplica, replica.name()}; }

void note_process(VolumePass& pass, record::Replica& replica) {
  const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
  const bool has_exited = process != nullptr && process->state() == v1::ProcessInfo::EXITED;
  replica.set_pid(process == nullptr || has_exited ? 0 : process->pid());
  if (has_exited &&
      (replica.backoff().pid() != process->pid() || replica.backoff().start_id() != process->start_id())) {
    pass.count_failure(*replica.mutable_backoff(), peer_error(process->error()));
    replica.mutable_backoff()->set_pid(process->pid());
    replica.mutable_backoff()->set_start_id(process->start_id());
  }
  if (!pass.is_running(replica)) return;
  // Nodes on one machine share its ports.
  for (record::Replica& other : *pass.volume.status.mutable_replicas()) {
    if (other.address() == process->address()) other.clear_address();
  }
  replica.set_address(process->address());
}

// Why nothing can be done with it, or nothing.
Reason absence_of(const VolumePass& pass, const record::Replica& replica) {
  if (pass.world.is_gone(replica.node())) return because(Reason::REPLICA_NODE_DOWN);
  if (pass.is_missing(replica)) return because(Reason::DIRECTORY_MISSING);
  const StepOutcome* creation = pass.outcome_of(creation_of(replica));
  if (!replica.directory().empty() || creation == nullptr || !creation->has_failed()) return {};
  // Its agent may only be restarting.
  const Error& error = creation->result.error();
  return error.code() == ErrorCode::kUnavailable && creation->failures < kMaxFailures ? Reason{}
                                                                                      : peer_error(error);
}

void create_directory(VolumePass& pass, record::Replica& replica) {
  const std::string& image_id = pass.volume.spec.image_id();
  if (const v1::ImageCopy* copy = pass.world.image_copy(replica.node(), image_id);
      !image_id.empty() && (copy == nullptr || copy->state() != v1::ImageCopy::READY)) {
    const Image* image = find_in(pass.world.records.images, image_id);
    set_reason(replica, because(Reason::AWAITING_IMAGE, pass.volume.spec.backing_image(),
                                image == nullptr ? Reason{} : image->status.error()));
    return;
  }
  v1::ReplicaCreateRequest request;
  request.set_name(replica.name());
  request.set_size(pass.volume.status.size());
  request.set_image(image_id);
  pass.tell_agent(replica.node(), creation_of(replica), request);
}

void drive_process(VolumePass& pass, const record::Replica& replica) {
  const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
  const bool is_restarting = is_stopping_for_restart(pass.volume, replica);
  const bool is_needed =
      pass.is_wanted() && !is_restarting && (replica.current() || replica.joined() || is_rebuilding(replica));
  if (!is_needed) {
    // The controller goes first, so that it can record a clean stop on them.
    const bool is_in_use = (!pass.is_wanted() || is_restarting) &&
                           (pass.volume.status.has_controller() || pass.has_departing_controller());
    if (process != nullptr && process->state() != v1::ProcessInfo::STOPPING && !is_in_use)
      pass.tell_agent(replica.node(), {StepKind::kStopInstance, replica.name()}, StopProcess{replica.name()});
    return;
  }
  if (process != nullptr && process->state() != v1::ProcessInfo::EXITED) return;
  if (pass.is_missing(replica) || pass.is_delaying_restart(replica.backoff())) return;
  v1::ProcessSpec spec;
  spec.set_name(replica.name());
  spec.set_image(pass.volume.spec.image_id());
  spec.set_volume(pass.volume.name());
  // A controller finds it again by itself, if it comes back where it was.
  if (const auto address = parse_host_port(replica.address())) spec.set_preferred_port(address->port);
  pass.tell_agent(replica.node(), {StepKind::kStartInstance, replica.name()}, spec);
}

}  // namespace

void observe_replicas(VolumePass& pass) {
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (const NodeState* node = pass.world.state_of(replica.node())) {
      if (const std::string found = node->directory_of(replica.name()); !found.empty())
        replica.set_directory(found);
      note_process(pass, replica);
    }
    const Reason absence = absence_of(pass, replica);
    set_reason(replica, !is_given(absence) && replica.pid() == 0 && pass.is_wanted()
                            ? replica.backoff().error()
                            : absence);
    // While there is a controller, only it can tell whether a replica still serves.
    if (pass.volume.status.has_controller() && replica.joined() && !pass.is_missing(replica)) continue;
    if (is_given(absence) && !replica.has_failed_at()) *replica.mutable_failed_at() = pass.now();
    if (!is_given(absence) && pass.world.is_ready(replica.node()) && (replica.current() || !replica.joined()))
      replica.clear_failed_at();
  }
}

Reason why_none_serves(const VolumePass& pass) {
  Reason reason = because(Reason::NO_REPLICA_REACHABLE);
  for (const record::Replica& each : pass.volume.replicas()) {
    const Reason absence = absence_of(pass, each);
    if (!is_given(absence)) return because(Reason::NO_CURRENT_REPLICA);
    add_detail(reason, because(Reason::ON_NODE, each.node(), absence));
  }
  return reason.causes().empty() ? because(Reason::NO_CURRENT_REPLICA) : reason;
}

void drive_replicas(VolumePass& pass) {
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (!pass.world.is_ready(replica.node())) continue;
    replica.directory().empty() ? create_directory(pass, replica) : drive_process(pass, replica);
  }
}

}  // namespace drover
