// Replicas' directories and processes.

#include "manager/reconcile/pass.h"
#include "sparse/base/text.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

StepKey creation_of(const v1::Replica& replica) { return {StepKind::kCreateReplica, replica.name()}; }

void note_process(VolumePass& pass, v1::Replica& replica) {
  const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
  const bool has_exited = process != nullptr && process->state() == v1::ProcessInfo::EXITED;
  replica.set_pid(process == nullptr || has_exited ? 0 : process->pid());
  if (has_exited &&
      (replica.setback().pid() != process->pid() || replica.setback().start_id() != process->start_id())) {
    pass.count_failure(*replica.mutable_setback(), process->error());
    replica.mutable_setback()->set_pid(process->pid());
    replica.mutable_setback()->set_start_id(process->start_id());
  }
  if (!pass.is_running(replica)) return;
  // Nodes on one machine share its ports.
  for (v1::Replica& other : *pass.volume.mutable_replicas()) {
    if (other.address() == process->address()) other.clear_address();
  }
  replica.set_address(process->address());
}

// Why nothing can be done with it, or nothing.
std::string absence_of(const VolumePass& pass, const v1::Replica& replica) {
  if (pass.world.is_gone(replica.node())) return "its node is down";
  if (pass.is_missing(replica)) return "its directory is missing";
  const StepOutcome* creation = pass.outcome_of(creation_of(replica));
  if (!replica.directory().empty() || creation == nullptr || !creation->has_failed()) return "";
  // Its agent may only be restarting.
  const Error& error = creation->result.error();
  return error.code() == ErrorCode::kUnavailable && creation->failures < kMaxFailures
             ? ""
             : printable(error.message());
}

void create_directory(VolumePass& pass, v1::Replica& replica) {
  const std::string& image_id = pass.internal_status().image_id();
  if (const v1::ImageCopy* copy = pass.world.image_copy(replica.node(), image_id);
      !image_id.empty() && (copy == nullptr || copy->state() != v1::ImageCopy::READY)) {
    const v1::Image* image = find_in(pass.world.records.images, image_id);
    const bool has_error = image != nullptr && !image->error().empty();
    replica.set_reason(fmt::format("waiting for the image {}{}{}", pass.volume.backing_image(),
                                   has_error ? ": " : "", has_error ? image->error() : ""));
    return;
  }
  v1::ReplicaCreateRequest request;
  request.set_name(replica.name());
  request.set_size(pass.volume.current_size());
  request.set_image(image_id);
  pass.tell_agent(replica.node(), creation_of(replica), request);
}

void drive_process(VolumePass& pass, const v1::Replica& replica) {
  const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
  const bool is_needed =
      pass.is_wanted() && (replica.current() || replica.joined() || replica.rebuild().running());
  if (!is_needed) {
    // The controller goes first, so that it can record a clean stop on them.
    const bool is_in_use = !pass.is_wanted() && (pass.volume.has_engine() || pass.has_departing_engine());
    if (process != nullptr && process->state() != v1::ProcessInfo::STOPPING && !is_in_use)
      pass.tell_agent(replica.node(), {StepKind::kStopInstance, replica.name()}, StopProcess{replica.name()});
    return;
  }
  if (process != nullptr && process->state() != v1::ProcessInfo::EXITED) return;
  if (pass.is_missing(replica) || pass.is_backing_off(replica.setback())) return;
  v1::ProcessSpec spec;
  spec.set_name(replica.name());
  spec.set_image(pass.internal_status().image_id());
  spec.set_volume(pass.volume.name());
  // A controller finds it again by itself, if it comes back where it was.
  if (const auto address = parse_host_port(replica.address())) spec.set_preferred_port(address->port);
  pass.tell_agent(replica.node(), {StepKind::kStartInstance, replica.name()}, spec);
}

}  // namespace

void observe_replicas(VolumePass& pass) {
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    if (const NodeState* node = pass.world.state_of(replica.node())) {
      if (const std::string found = node->directory_of(replica.name()); !found.empty())
        replica.set_directory(found);
      note_process(pass, replica);
    }
    const std::string absence = absence_of(pass, replica);
    replica.set_reason(absence.empty() && replica.pid() == 0 && pass.is_wanted() ? replica.setback().error()
                                                                                 : absence);
    // While there is a controller, only it can tell whether a replica still serves.
    if (pass.volume.has_engine() && replica.joined() && !pass.is_missing(replica)) continue;
    if (!absence.empty() && !replica.has_failed_at()) *replica.mutable_failed_at() = pass.now();
    if (absence.empty() && pass.world.is_ready(replica.node()) && (replica.current() || !replica.joined()))
      replica.clear_failed_at();
  }
}

std::string why_none_serves(const VolumePass& pass) {
  const auto& replicas = pass.volume.replicas();
  const auto is_absent = [&pass](const v1::Replica& each) { return !absence_of(pass, each).empty(); };
  if (replicas.empty() || !std::ranges::all_of(replicas, is_absent))
    return "no replica with the newest data is reachable; if they are lost for good, run `drover volume "
           "salvage`";
  std::string reason = "no replica is reachable";
  for (const v1::Replica& each : replicas)
    reason += fmt::format("; {}: {}", each.node(), absence_of(pass, each));
  return reason;
}

void drive_replicas(VolumePass& pass) {
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    if (!pass.world.is_ready(replica.node())) continue;
    replica.directory().empty() ? create_directory(pass, replica) : drive_process(pass, replica);
  }
}

}  // namespace drover
