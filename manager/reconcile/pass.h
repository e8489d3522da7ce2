#pragma once

#include "manager/reconcile/reconcile.h"

namespace drover {

// For whatever is not a running transfer, which the engine bounds itself.
inline constexpr std::chrono::seconds kTimeout{60};
inline constexpr std::chrono::milliseconds kProgressInterval{250};
// A step that users wait for is given up after this many failures.
inline constexpr unsigned kMaxFailures = 3;

// One look at one volume. The stages below run in their order, each editing the record and adding steps.
class VolumePass : public Planner {
 public:
  VolumePass(const World& of, Volume record, const Observation& observed)
      : Planner{of, record.id, observed.outcomes}, volume{std::move(record)}, seen{observed} {}

  bool is_serving() const { return report != nullptr && report->info().fault().empty(); }
  bool is_wanted() const { return drover::is_wanted(volume); }
  // Its replicas may hold something that would be lost with them.
  bool has_content() const { return volume.status.initialized() && !lacks_content(volume); }
  bool has_usable_replica() const { return std::ranges::any_of(volume.replicas(), is_usable); }
  std::size_t wanted_replicas() const;
  // The usable ones that are staying where they are.
  std::size_t sound_replicas() const;
  bool is_sound(const record::Replica& replica) const;

  bool is_running(const record::Replica& replica) const;
  // Its node is ready, and no longer has its directory.
  bool is_missing(const record::Replica& replica) const;
  // How the controller lists it, or null.
  const v1::ReplicaState* listing_of(const record::Replica& replica) const;
  // Its front end is connected to the controller.
  bool has_session(const Attachment& attachment) const;
  // A controller that has been let go may still be running.
  bool has_departing_controller() const;
  // The files of a replica that has been let go may still be there, on a node that answers.
  bool has_departing_replica() const;
  // What the nodes have of this volume, and of others with its name.
  std::vector<Part> own_parts() const;
  std::vector<Part> namesakes() const;

  // The first explanation stands.
  void explain(const Reason& reason);
  // Unique in the cluster, like vol-1f0c93ab-r2.
  std::string part_name(char kind, std::uint64_t number) const;
  // With no error given it has served its purpose.
  void end_salvage(const Reason& error = {});
  void drop_controller();
  // Makes the attachments that insist on a node insist on this one, or on none.
  void repin(const std::string& node);
  // As is_backing_off(), but a guest that is waiting gets the first retry at once.
  bool is_delaying_restart(const record::BackoffState& backoff);
  void stop_controller(const Part& controller);
  void discard_replicas(const std::function<bool(const record::Replica&)>& unwanted);
  // A plan with no step that keeps the record as it was, but for saying why.
  Plan<Volume> wait_unchanged(Volume record) const;

  Volume volume;
  // As the pass before has left it.
  const Reason earlier_reason = volume.status.reason();
  const int earlier_replicas = volume.status.replicas_size();
  const bool had_controller = volume.status.has_controller();
  const Observation& seen;
  // From the volume's controller, if it has one that answers.
  const v1::VolumeReport* report = nullptr;
  // Why the controller has been given up in this pass, if it has.
  std::optional<Reason> controller_failure;
  // The record may be outdated, and nodes that could tell have yet to report. Nothing is decided or done.
  bool awaits_nodes = false;
};

// What is.
void observe_controller(VolumePass& pass);
void observe_history(VolumePass& pass);
void observe_replicas(VolumePass& pass);
void observe_membership(VolumePass& pass);
void observe_snapshots(VolumePass& pass);
void observe_dependencies(VolumePass& pass);
void observe_damage(VolumePass& pass);

// What should be.
void decide_adoption(VolumePass& pass);
void lapse_claims(VolumePass& pass);
// Gives the successor's record when that is to take the volume's place.
std::optional<Volume> decide_recovery(VolumePass& pass);
void decide_snapshots(VolumePass& pass);
void decide_clone(VolumePass& pass);
void decide_flatten(VolumePass& pass);
void place_replicas(VolumePass& pass);
void decide_handover(VolumePass& pass);
// A handover has begun, and the volume still has the controller that is to hand over.
bool is_leaving(const Volume& volume);
// A handover has begun, and has not ended.
bool is_between_controllers(const Volume& volume);
bool is_stopping_for_restart(const Volume& volume, const record::Replica& replica);
void decide_rebuilds(VolumePass& pass);
void decide_scrub(VolumePass& pass);
void place_holds(VolumePass& pass);

// Cancels the reverts and recoveries from before this manager's start that may no longer be meant.
void review_earlier_orders(VolumePass& pass);
void retire(VolumePass& pass);
// It is retired, and no controller has yet left the new era on its replicas.
bool awaits_retirement_mark(const Volume& volume);
// A volume that is deleted again was retired for snapshots that its older record may not list. A controller
// has to.
bool awaits_its_snapshots(VolumePass& pass);
// Raises the generation to one that a lost history has reached.
void note_later_generation(VolumePass& pass, std::uint64_t generation);
// Completes the clone if a replica shows that it did complete, and else starts it over.
void resolve_outdated_clone(VolumePass& pass);

// It is not attached until an operator has chosen between its replicas and one that was set aside, or has
// accepted replicas that were retired.
bool has_open_conflict(const Volume& volume);
void summarise(VolumePass& pass);
void collect_warnings(VolumePass& pass);
void track_attachments(VolumePass& pass);

// For a volume that has no usable replica.
Reason why_none_serves(const VolumePass& pass);

// How to get there.
void drive_adoption(VolumePass& pass);
void drive_controller(VolumePass& pass);
void drive_replicas(VolumePass& pass);
void drive_membership(VolumePass& pass);
void drive_snapshots(VolumePass& pass);
void drive_clone(VolumePass& pass);
void drive_flatten(VolumePass& pass);
void drive_rebuilds(VolumePass& pass);
void drive_scrub(VolumePass& pass);

// A clone or a backup reads from it, which a new controller would fail.
bool is_controller_copying(const VolumePass& pass);
// Whether a snapshot is to be taken or removed, or the volume reverted or purged.
bool has_snapshot_work(const VolumePass& pass);
// Whether a snapshot is pending that has not run into trouble.
bool is_about_to_snapshot(const VolumePass& pass);

// Those of the volume that it reads from which may answer.
std::vector<const record::Replica*> origin_replicas(const VolumePass& pass);

}  // namespace drover
