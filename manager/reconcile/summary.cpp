// What users read of a volume: its phase, its robustness and its reason.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

VolumePhase::Value phase_of(const VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (volume.is_deleting()) return VolumePhase::DELETING;
  if (pass.is_wanted()) {
    if (!volume.status.endpoint().empty())
      return needs_endpoint(volume) ? VolumePhase::ATTACHED : VolumePhase::DETACHING;
    return needs_endpoint(volume) || volume.status.controller().address().empty() ? VolumePhase::ATTACHING
                                                                                  : VolumePhase::ATTACHED;
  }
  const bool has_processes = std::ranges::any_of(volume.replicas(), [&pass](const record::Replica& each) {
    return pass.world.process(each.node(), each.name()) != nullptr;
  });
  return volume.status.has_controller() || pass.has_departing_controller() || has_processes
             ? VolumePhase::DETACHING
             : VolumePhase::DETACHED;
}

bool is_faulted(const VolumePass& pass) {
  if (has_open_conflict(pass.volume)) return true;
  if (pass.report != nullptr) return !pass.is_serving();
  return !pass.has_usable_replica() ||
         (pass.is_wanted() && pass.volume.status.controller_backoff().count() > 1);
}

// Its controller has died or does not answer, so its I/O has stopped until another serves.
bool is_interrupted(const VolumePass& pass) {
  const bool is_silent =
      pass.volume.status.has_controller() && pass.seen.controller && !*pass.seen.controller;
  return pass.is_wanted() && (pass.volume.status.controller_lost() || is_silent);
}

// Reads of the blocks that a lazy clone has not fetched yet fail.
bool lacks_source(const VolumePass& pass) {
  const Volume* origin = find_in(pass.world.records.volumes, pass.volume.status.origin().volume_id());
  return !pass.volume.status.origin().trouble().empty() ||
         (origin != nullptr && origin->status.robustness() == Robustness::FAULTED &&
          origin_replicas(pass).empty());
}

// A reader needs only one replica, and no controller.
Robustness::Value robustness_of_shallow(const VolumePass& pass) {
  const Volume* origin = find_in(pass.world.records.volumes, pass.volume.status.origin().volume_id());
  if (origin == nullptr) return Robustness::UNKNOWN;
  if (!pass.volume.status.origin().trouble().empty()) return Robustness::FAULTED;
  const Robustness::Value of_origin = origin->status.robustness();
  if (of_origin == Robustness::FAULTED)
    return origin_replicas(pass).empty() ? of_origin : Robustness::DEGRADED;
  return is_interrupted(pass) ? Robustness::DEGRADED : of_origin;
}

Robustness::Value robustness_of(const VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (is_shallow(volume)) return robustness_of_shallow(pass);
  if (volume.adoption.phase() == OperationPhase::PENDING && !pass.world.is_gone(volume.adoption.spec.node()))
    return Robustness::UNKNOWN;
  if (lacks_content(volume))
    return is_cloning(volume) || volume.is_deleting() ? Robustness::UNKNOWN : Robustness::FAULTED;
  if (is_faulted(pass)) return Robustness::FAULTED;
  if (is_interrupted(pass) || lacks_source(pass)) return Robustness::DEGRADED;
  const auto usable = std::ranges::count_if(volume.replicas(), is_usable);
  return usable < volume.spec.number_of_replicas() || !volume.status.damage().empty() ? Robustness::DEGRADED
                                                                                      : Robustness::HEALTHY;
}

record::Replica::Mode mode_of(const VolumePass& pass, const record::Replica& replica) {
  if (is_rebuilding(replica)) return record::Replica::WO;
  if (replica.has_failed_at() || (pass.report != nullptr && !pass.is_serving())) return record::Replica::ERR;
  return replica.current() && !lacks_content(pass.volume) ? record::Replica::RW : record::Replica::WO;
}

// These outrank whatever the stages have said, and a later one an earlier.
void explain_faults(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (pass.has_content() && !is_shallow(volume) && !volume.is_deleting() && !volume.status.has_controller() &&
      !pass.has_usable_replica())
    set_reason(volume.status, why_none_serves(pass));
  if (const Reason failure = pass.first_failure(); is_given(failure)) set_reason(volume.status, failure);
  if (volume.status.found_retired() && !volume.is_deleting())
    set_reason(volume.status, because(Reason::FOUND_RETIRED, volume.name()));
  // Each conflict has a warning, in their order.
  const auto& conflicts = volume.status.conflicts();
  if (const auto open = std::ranges::find(conflicts, false, &record::Conflict::acknowledged);
      open != conflicts.end())
    set_reason(volume.status, volume.status.warnings(static_cast<int>(open - conflicts.begin())));
}

void explain_the_rest(VolumePass& pass) {
  const Volume& volume = pass.volume;
  for (const record::Replica& replica : volume.replicas()) {
    if (is_given(replica.reason()))
      pass.explain(because(Reason::OF_REPLICA, replica.node(), replica.reason()));
  }
  if (lacks_source(pass)) pass.explain(because(Reason::SOURCE_UNREADABLE, text_of(volume.status.origin())));
  if (volume.status.rebuild_deferred()) pass.explain(because(Reason::REBUILD_DEFERRED));
  if (!volume.status.hidden()) return;
  if (std::ranges::any_of(volume.snapshots, &Snapshot::is_kept))
    pass.explain(because(Reason::KEPT_FOR_SNAPSHOTS));
  if (const auto readers = pass.world.records.readers_of(volume); !readers.empty())
    pass.explain(because(Reason::KEPT_FOR_READER, readers.front()->name()));
}

}  // namespace

void summarise(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  collect_warnings(pass);
  explain_faults(pass);
  explain_the_rest(pass);
  for (record::Replica& replica : *status.mutable_replicas()) replica.set_mode(mode_of(pass, replica));
  track_attachments(pass);
  enter(status, phase_of(pass));
  status.set_robustness(robustness_of(pass));
}

}  // namespace drover
