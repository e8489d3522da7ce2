// A volume as the target of a clone.

#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/queue.h"
#include "sparse/base/backoff.h"

namespace drover {
namespace {

constexpr BackoffPolicy kCloneBackoff{std::chrono::seconds{2}, std::chrono::seconds{64}};

Duration retry_delay_of(const record::CloneStatus& clone) {
  return kCloneBackoff.delay_after(std::max(clone.attempt_count(), 1U) - 1);
}

void give_up(VolumePass& pass, const Reason& error) {
  record::CloneStatus& clone = pass.volume.clone.status;
  pass.volume.clone.end(ClonePhase::FAILED, error);
  clone.clear_slot();
  clone.clear_next_attempt_at();
  pass.volume.status.clear_origin();
  pass.drop_controller();
  pass.discard_replicas([](const record::Replica& /*each*/) { return true; });
}

// What has arrived stays, so that the next attempt resumes.
void fail_attempt(VolumePass& pass, const Reason& error) {
  record::CloneStatus& clone = pass.volume.clone.status;
  if (!clone.slot().running()) clone.set_attempt_count(clone.attempt_count() + 1);
  if (clone.attempt_count() > pass.volume.clone.spec.retries()) return give_up(pass, error);
  enter(clone, ClonePhase::BACKING_OFF);
  set_error(clone, error);
  clone.clear_slot();
  const Duration delay = retry_delay_of(clone);
  *clone.mutable_next_attempt_at() = stamp_of(pass.world.now + delay);
  pass.wake_in(delay);
  pass.drop_controller();
  // Some may have their links or their base, and others not.
  if (is_instant(pass.volume)) pass.discard_replicas([](const record::Replica& /*each*/) { return true; });
}

void complete(VolumePass& pass) {
  record::CloneStatus& clone = pass.volume.clone.status;
  pass.volume.clone.end(ClonePhase::COMPLETED);
  clone.set_progress(100);
  clone.clear_slot();
  clone.clear_next_attempt_at();
  if (pass.volume.status.has_controller())
    pass.volume.status.mutable_controller()->clear_requested_data_source();
  pass.volume.status.set_rebuild_deferred(pass.world.records.settings.rebuild_clones() == word::kOnAttach &&
                                          pass.volume.spec.number_of_replicas() > 1 &&
                                          !is_instant(pass.volume));
  if (pass.volume.status.has_origin() && !pass.volume.spec.manual_flatten()) {
    pass.volume.flatten = Flatten{record::FlattenSpec{}};
    pass.volume.flatten.spec.set_rate(pass.volume.clone.spec.rate());
  }
  if (is_instant(pass.volume)) *pass.volume.status.mutable_lingering_since() = pass.now();
  observe_snapshots(pass);
}

// A member that has been rebuilt since knows nothing of the clone, but has it from one that does.
bool is_installed(const VolumePass& pass) {
  const auto is_complete = [](const auto& job) { return job.second.state() == "complete"; };
  return pass.is_serving() && !pass.report->cloning() &&
         std::ranges::any_of(pass.report->clones().replicas(), is_complete);
}

bool is_cloned(const VolumePass& pass, const record::Replica& replica) {
  const v1::ReplicaFacts* facts = pass.world.facts_of(replica.node(), replica.name());
  return facts != nullptr && facts->cloned();
}

bool has_cloned_replica(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.replicas(), std::bind_front(is_cloned, std::cref(pass)));
}

void complete_on_replicas_word(VolumePass& pass) {
  pass.volume.status.set_initialized(true);
  pass.volume.status.set_outdated(true);
  complete(pass);
}

bool awaits_silent_nodes(VolumePass& pass) {
  return pass.awaits_nodes =
             std::ranges::any_of(pass.volume.replicas(), [&pass](const record::Replica& each) {
               return pass.world.liveness(each.node()) == Liveness::kSilent;
             });
}

// The record may have been put back to the middle of an attempt that then completed, and the source deleted
// since.
bool may_have_completed_unseen(const VolumePass& pass) {
  const record::QueueSlot& slot = pass.volume.clone.status.slot();
  return slot.running() && pass.is_from_before_term(slot.since()) && pass.report == nullptr &&
         !pass.volume.replicas().empty();
}

// A completed clone releases its source, so the record may only have missed that.
void go_on_without_source(VolumePass& pass) {
  if (has_cloned_replica(pass)) return complete_on_replicas_word(pass);
  if (awaits_silent_nodes(pass)) return;
  give_up(pass, is_restore(pass.volume)
                    ? because(Reason::SOURCE_BACKUP_GONE)
                    : because(Reason::SOURCE_SNAPSHOT_GONE, pass.volume.clone.spec.snapshot()));
}

void note_progress(VolumePass& pass) {
  if (!pass.is_serving()) return;
  record::CloneStatus& clone = pass.volume.clone.status;

  auto& clones = *pass.volume.status.mutable_controller()->mutable_clones();
  for (const auto& [address, job] : pass.report->clones().replicas()) {
    record::ReplicaClone* known = find_by(clones, address, &record::ReplicaClone::address);
    record::ReplicaClone& status = known == nullptr ? *clones.Add() : *known;
    status.set_address(address);
    status.set_state(job.state());
    status.set_error(job.error());
    status.set_progress(job.progress());
    status.set_from_replica_address(job.from_replica_address());
    status.set_snapshot_name(job.snapshot_name());

    if (job.bytes_done() <= clone.bytes_done()) continue;
    clone.set_progress(job.progress());
    clone.set_bytes_done(job.bytes_done());
    clone.set_bytes_total(job.bytes_total());
    if (clone.has_slot()) *clone.mutable_slot()->mutable_since() = pass.now();
  }
}

// Each must know what it shares before either can go, or the other would not know when to purge.
// A source that has been flattened meanwhile has nothing to note.
bool source_knows_of_links(VolumePass& pass, const Volume* source) {
  return source == nullptr || !source->status.has_controller() ||
         pass.volume.status.shared_layers().empty() || have_layer_in_common(pass.volume, *source) ||
         pass.has_passed(pass.volume.clone.status.slot().since(), kTimeout);
}

bool is_lost(const VolumePass& pass, const record::Replica& replica) {
  const bool is_down = pass.world.is_gone(replica.node()) && !pass.is_serving();
  const bool cannot_be_made = replica.directory().empty() && replica.has_failed_at();
  return is_down || cannot_be_made || pass.is_missing(replica) || replica.backoff().count() >= kMaxFailures;
}

// A copy that cannot go on where it is starts over on another node.
void drop_lost_replica(VolumePass& pass, bool is_full) {
  const auto lost = std::bind_front(is_lost, std::cref(pass));
  const auto& replicas = pass.volume.replicas();
  if (!is_full && !std::ranges::all_of(replicas, lost)) {
    if (pass.volume.status.has_controller()) return;
    // The others go on without it, if they are enough to start a controller.
    const auto members = std::ranges::count_if(replicas, &record::Replica::joined);
    const auto lost_members = std::ranges::count_if(
        replicas, [&lost](const record::Replica& each) { return each.joined() && lost(each); });
    if (lost_members == 0 || 2 * lost_members < members) return pass.discard_replicas(lost);
  }
  if (replicas.empty()) return;
  const record::Replica& replica = is_full ? replicas[0] : *std::ranges::find_if(replicas, lost);
  pass.volume.status.set_avoided_node(replica.node());
  const Reason error =
      because(Reason::REPLICA_LOST, replica.node(), either(replica.reason(), replica.backoff().error()));
  if (pass.volume.clone.status.has_slot()) fail_attempt(pass, error);
  pass.drop_controller();
  pass.discard_replicas([](const record::Replica& /*each*/) { return true; });
  record::CloneStatus& clone = pass.volume.clone.status;
  clone.clear_progress();
  clone.clear_bytes_done();
}

void begin_attempt(VolumePass& pass) {
  record::CloneStatus& clone = pass.volume.clone.status;
  record::QueueSlot& slot = *clone.mutable_slot();
  if (!slot.has_since()) *slot.mutable_since() = pass.now();
  if (pass.volume.replicas().empty()) return;
  const record::Replica& replica = pass.volume.status.replicas(0);
  if (replica.directory().empty() || pass.has_departing_controller()) return;
  pass.explain(await_slot(pass, kind_of_clone(pass.volume), replica.node(), slot));
  if (slot.running()) clone.set_attempt_count(clone.attempt_count() + 1);
}

bool is_fetching_image(const VolumePass& pass) {
  const v1::ImageCopy* copy =
      pass.volume.replicas().empty()
          ? nullptr
          : pass.world.image_copy(pass.volume.status.replicas(0).node(), pass.volume.spec.image_id());
  return copy != nullptr && copy->state() == v1::ImageCopy::PREPARING;
}

// For a clone that neither copies nor queues.
void wait_or_fail(VolumePass& pass, const Reason& reason) {
  pass.explain(reason);
  if (!is_fetching_image(pass) && pass.has_passed(pass.volume.clone.status.slot().since(), kTimeout))
    fail_attempt(pass, because(Reason::TIMED_OUT, pass.volume.status.reason()));
}

// Without its source.
v1::VolumeCloneRequest request_for(const Volume& volume) {
  v1::VolumeCloneRequest request;
  v1::CloneSpec& spec = *request.mutable_spec();
  spec.set_snapshot_name(volume.clone.spec.snapshot());
  spec.set_rate(volume.clone.spec.rate());
  if (!is_instant(volume)) return request;
  spec.set_mode(is_linked(volume) ? v1::CloneSpec::LINKED : v1::CloneSpec::LAZY);
  spec.set_slice_bytes(volume.clone.spec.slice());
  spec.set_manual_flatten(true);  // It has to wait for its turn.
  return request;
}

v1::VolumeCloneRequest request_for(const Volume& volume, const Volume& source) {
  v1::VolumeCloneRequest request = request_for(volume);
  request.set_from_controller_address(source.status.controller().address());
  request.set_from_volume_name(source.name());
  for (const record::Replica& replica : volume.replicas()) {
    // Nodes on one machine could link across, and would then depend on each other's disks.
    const record::Replica* beside = find_by(source.replicas(), replica.node(), &record::Replica::node);
    if (is_linked(volume))
      (*request.mutable_neighbours())["tcp://" + replica.address()] =
          beside == nullptr ? "" : "tcp://" + beside->address();
  }
  return request;
}

void drive_restore(VolumePass& pass) {
  const Records& records = pass.world.records;
  if (const StepOutcome* copy = pass.outcome_of({StepKind::kClone}); copy == nullptr || !copy->running) {
    if (!pass.is_serving()) return wait_or_fail(pass, because(Reason::AWAITING_CONTROLLER));
    if (is_installed(pass)) return pass.wake_in(kProgressInterval);
  }
  if (!pass.volume.status.has_controller()) return;
  pass.volume.status.mutable_controller()->set_requested_data_source(pass.volume.clone.spec.data_source());
  v1::VolumeCloneRequest request = request_for(pass.volume);
  *request.mutable_spec()->mutable_backup() =
      address_of(*records.backups.at(pass.volume.clone.spec.source_id()), records.backup_target);
  // A lazy recovery lets go of the old content before it has read the new.
  request.mutable_spec()->set_check_backup(!pass.volume.predecessor_id().empty());
  pass.tell_controller({StepKind::kClone}, request);
  pass.wake_in(kProgressInterval);
}

Reason obstacle_at(const Volume& source, const Snapshot& snapshot) {
  if (snapshot.is_taken() && source.status.has_controller() &&
      !source.status.controller().has_troubled_since())
    return {};
  return because(snapshot.is_taken() ? Reason::AWAITING_ATTACH : Reason::AWAITING_SOURCE_SNAPSHOT,
                 source.name(), source.status.reason());
}

}  // namespace

void resolve_outdated_clone(VolumePass& pass) {
  if (has_cloned_replica(pass)) {
    pass.discard_replicas([&pass](const record::Replica& each) {
      const v1::ReplicaFacts* facts = pass.world.facts_of(each.node(), each.name());
      return facts != nullptr && !facts->cloned();
    });
    return complete(pass);
  }
  pass.drop_controller();
  pass.discard_replicas([](const record::Replica& /*each*/) { return true; });
  pass.volume.status.set_outdated(false);
  pass.volume.status.clear_epoch();
  if (!is_cloning(pass.volume)) return;
  record::CloneStatus& clone = pass.volume.clone.status;
  clone.clear_slot();
  clone.clear_progress();
  clone.clear_bytes_done();
}

void decide_clone(VolumePass& pass) {
  if (!is_cloning(pass.volume)) return;
  record::CloneStatus& clone = pass.volume.clone.status;
  const Volume* source = find_in(pass.world.records.volumes, pass.volume.clone.spec.source_id());
  note_progress(pass);
  if (is_installed(pass))
    return source_knows_of_links(pass, source)
               ? complete(pass)
               : pass.explain(because(Reason::AWAITING_SOURCE_LINKS, source->name()));
  if (may_have_completed_unseen(pass)) {
    if (awaits_silent_nodes(pass)) return;
    if (std::ranges::all_of(pass.volume.replicas(), std::bind_front(is_cloned, std::cref(pass))))
      return complete_on_replicas_word(pass);
  }
  const Snapshot* snapshot =
      source == nullptr ? nullptr : find_snapshot(*source, pass.volume.clone.spec.snapshot());
  if (snapshot == nullptr && !pass.world.records.backups.contains(pass.volume.clone.spec.source_id()))
    return go_on_without_source(pass);

  const StepOutcome* copy = pass.outcome_of({StepKind::kClone});
  const bool has_failed = copy != nullptr && copy->has_failed() && clone.slot().running();
  // A backup that is missing or damaged stays so.
  if (has_failed && is_restore(pass.volume) && copy->result.error().code() == ErrorCode::kNotFound)
    return give_up(pass, peer_error(copy->result.error()));
  if (has_failed) fail_attempt(pass, peer_error(copy->result.error()));
  // The agent may tell of a controller's death before the call to it fails.
  if (pass.controller_failure && copy != nullptr && copy->running && clone.slot().running())
    fail_attempt(pass, because(Reason::CONTROLLER_FAILED, *pass.controller_failure));
  drop_lost_replica(pass, has_failed && copy->result.error().code() == ErrorCode::kNoSpace);
  if (!is_cloning(pass.volume)) return;
  if (clone.phase() == ClonePhase::BACKING_OFF) {
    // The deadline counts from when the time of the next attempt was set.
    if (!pass.has_passed(clone.next_attempt_at(), retry_delay_of(clone)))
      return pass.explain(because(Reason::RETRYING));
    clone.clear_next_attempt_at();
    enter(clone, ClonePhase::INITIATED);
  }
  if (snapshot == nullptr || snapshot->is_taken()) enter(clone, ClonePhase::INITIATED);
  if (snapshot != nullptr) clone.set_snapshot_id(snapshot->status.id());
  if (!clone.slot().running()) begin_attempt(pass);
}

void drive_clone(VolumePass& pass) {
  record::CloneStatus& clone = pass.volume.clone.status;
  if (!is_cloning(pass.volume) || !clone.has_slot()) return;
  if (pass.volume.replicas().empty()) return wait_or_fail(pass, because(Reason::AWAITING_NODE));
  const record::Replica& target = pass.volume.status.replicas(0);
  if (target.directory().empty())
    return wait_or_fail(pass, either(target.reason(), because(Reason::CREATING_REPLICA, target.node())));
  if (!clone.slot().running()) return;

  if (is_restore(pass.volume)) return drive_restore(pass);
  const Volume& source = *pass.world.records.volumes.at(pass.volume.clone.spec.source_id());
  const record::Replica* from = least_loaded_source(pass.world, source, target.node());
  if (const StepOutcome* copy = pass.outcome_of({StepKind::kClone}); copy == nullptr || !copy->running) {
    if (source.status.robustness() == Robustness::FAULTED)
      return fail_attempt(pass, because(Reason::SOURCE_FAULTED, source.name(), source.status.reason()));
    const Reason obstacle = obstacle_at(source, *find_snapshot(source, pass.volume.clone.spec.snapshot()));
    if (is_given(obstacle)) return wait_or_fail(pass, obstacle);
    if (!pass.is_serving()) return wait_or_fail(pass, because(Reason::AWAITING_CONTROLLER));
    if (is_installed(pass)) return pass.wake_in(kProgressInterval);
    if (from != nullptr) clone.mutable_slot()->set_from_node(from->node());
  }
  if (!pass.volume.status.has_controller()) return;
  pass.volume.status.mutable_controller()->set_requested_data_source(
      DataSource{source.name(), pass.volume.clone.spec.snapshot()}.text());
  v1::VolumeCloneRequest request = request_for(pass.volume, source);
  if (from != nullptr) request.set_preferred_source("tcp://" + from->address());
  pass.tell_controller({StepKind::kClone}, request);
  pass.wake_in(kProgressInterval);
}

}  // namespace drover
