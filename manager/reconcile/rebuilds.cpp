// Filling new replicas, and catching up those that have come back. A volume rebuilds one at a time.

#include "manager/reconcile/family.h"
#include "manager/reconcile/queue.h"

namespace drover {
namespace {

// After this its layers are streamed instead.
constexpr Duration kNeighbourTimeout = std::chrono::seconds{10};

StepKey rebuild_of(const record::Replica& replica) { return {StepKind::kRebuild, replica.name()}; }

bool is_being_rebuilt(const VolumePass& pass, const record::Replica& replica) {
  const v1::ReplicaState* state = pass.listing_of(replica);
  return state != nullptr && state->mode() == v1::ReplicaState::WO;
}

// The process is restarted, in case it hangs or has had a disk error.
void fail_rebuild(VolumePass& pass, record::Replica& replica, const Reason& error) {
  pass.count_failure(*replica.mutable_backoff(), error);
  replica.clear_rebuild();
  set_reason(replica, error);
  if (!replica.has_failed_at()) *replica.mutable_failed_at() = pass.now();
  if (pass.is_running(replica))
    pass.tell_agent(replica.node(), {StepKind::kStopInstance, replica.name()}, StopProcess{replica.name()});
}

void follow(VolumePass& pass, record::Replica& replica) {
  const StepOutcome* outcome = pass.outcome_of(rebuild_of(replica));
  if (outcome != nullptr && outcome->has_failed())
    return fail_rebuild(pass, replica, peer_error(outcome->result.error()));
  if (!is_being_rebuilt(pass, replica)) {
    if (pass.world.is_gone(replica.node())) return replica.clear_rebuild();
    if ((outcome == nullptr || !outcome->running) && pass.has_passed(replica.rebuild().since(), kTimeout))
      fail_rebuild(pass, replica, because(Reason::REBUILD_NOT_STARTED));
    return;
  }
  const auto& jobs = pass.report->rebuilds().replicas();
  const auto job = jobs.find("tcp://" + replica.listed_address());
  record::RebuildStatus& rebuild = *replica.mutable_rebuild();
  if (job == jobs.end() || job->second.bytes_done() == rebuild.bytes_done()) return;
  rebuild.set_bytes_done(job->second.bytes_done());
  rebuild.set_bytes_total(job->second.bytes_total());
  rebuild.set_progress(job->second.progress());
  *rebuild.mutable_since() = pass.now();
}

// The replica whose layers it may share, or null.
const record::Replica* neighbour_of(const VolumePass& pass, const record::Replica& replica) {
  const Volume* volume = find_in(pass.world.records.volumes, replica.rebuild().neighbour_id());
  return volume == nullptr ? nullptr : find_by(volume->replicas(), replica.node(), &record::Replica::node);
}

bool can_begin(VolumePass& pass, const record::Replica& replica) {
  return pass.world.is_ready(replica.node()) && !pass.world.is_draining(replica.node()) &&
         !replica.directory().empty() && !pass.is_missing(replica) && !pass.is_backing_off(replica.backoff());
}

void begin_rebuild(const VolumePass& pass, record::Replica& replica) {
  enter(*replica.mutable_rebuild(), RebuildPhase::RUNNING);
  *replica.mutable_rebuild()->mutable_since() = pass.now();
}

void queue_rebuild(VolumePass& pass, record::Replica& replica) {
  if (!replica.has_rebuild()) *replica.mutable_rebuild()->mutable_since() = pass.now();
  enter(*replica.mutable_rebuild(), RebuildPhase::QUEUED);
  set_reason(replica, why_queued(pass, {Transfer::kRebuild, replica.node()}, replica.rebuild().since()));
  if (is_given(replica.reason())) return;
  const Relatives relatives = relatives_on(pass.world.records, pass.volume, replica.node());
  // One that has only to catch up has its layers already.
  if (relatives.arriving != nullptr && !replica.joined())
    return set_reason(replica,
                      because(Reason::QUEUED_BEHIND_RELATIVE, relatives.arriving->name(), replica.node()));
  begin_rebuild(pass, replica);
  if (relatives.lender != nullptr) replica.mutable_rebuild()->set_neighbour_id(relatives.lender->id);
}

}  // namespace

void decide_rebuilds(VolumePass& pass) {
  auto& replicas = *pass.volume.status.mutable_replicas();
  // A rebuild excludes a revert and an expansion. They are quick, and it resumes.
  const bool may_rebuild = pass.has_content() && pass.has_usable_replica() && !is_reverting(pass.volume) &&
                           !is_expanding(pass.volume) && pass.sound_replicas() < pass.wanted_replicas();
  record::Replica* next = nullptr;
  for (record::Replica& replica : replicas) {
    if (!may_rebuild || replica.current() || replica.removing()) {
      replica.clear_rebuild();
      continue;
    }
    // After an unclean stop a controller starts rebuilds of its own, and they cannot wait.
    if (is_being_rebuilt(pass, replica) && !is_rebuilding(replica)) begin_rebuild(pass, replica);
    if (is_rebuilding(replica)) follow(pass, replica);
    // One that has only to catch up goes first.
    if (can_begin(pass, replica) && (next == nullptr || (replica.joined() && !next->joined())))
      next = &replica;
  }
  if (std::ranges::any_of(replicas, is_rebuilding) || is_between_controllers(pass.volume)) next = nullptr;
  for (record::Replica& replica : replicas) {
    if (&replica != next && !is_rebuilding(replica)) replica.clear_rebuild();
  }
  if (next != nullptr) queue_rebuild(pass, *next);
}

void drive_rebuilds(VolumePass& pass) {
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    if (!is_rebuilding(replica)) continue;
    if (!is_given(replica.reason())) set_reason(replica, because(Reason::REBUILDING));
    if (!pass.is_serving() || !(pass.is_running(replica) || is_being_rebuilt(pass, replica))) continue;
    const v1::ReplicaState* holder =
        find_by(pass.report->info().replicas(), "tcp://" + replica.address(), &v1::ReplicaState::address);
    // The controller must first forget its old address, and whoever had its new one.
    if (holder != pass.listing_of(replica)) continue;
    v1::ReplicaAddRequest request;
    request.set_address(replica.address());
    if (const record::Replica* neighbour = neighbour_of(pass, replica);
        neighbour != nullptr && pass.is_running(*neighbour)) {
      request.set_neighbour("tcp://" + pass.world.process(neighbour->node(), neighbour->name())->address());
    } else if (neighbour != nullptr && holder == nullptr &&
               !pass.has_passed(replica.rebuild().since(), kNeighbourTimeout)) {
      continue;
    }
    if (const record::Replica* from = least_loaded_source(pass.world, pass.volume, replica.node())) {
      if (replica.rebuild().from_node().empty()) replica.mutable_rebuild()->set_from_node(from->node());
      request.set_preferred_source("tcp://" + from->address());
    }
    replica.set_listed_address(replica.address());
    replica.set_joined(true);
    replica.set_generation(pass.volume.status.generation());
    pass.tell_controller(rebuild_of(replica), request);
    pass.wake_in(kProgressInterval);
  }
}

}  // namespace drover
