// A volume as the target of a clone.

#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/queue.h"
#include "sparse/base/backoff.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr BackoffPolicy kCloneBackoff{std::chrono::seconds{2}, std::chrono::seconds{64}};

Duration retry_delay_of(const v1::CloneStatus& clone) {
  return kCloneBackoff.delay_after(std::max(clone.attempt_count(), 1U) - 1);
}

void give_up(VolumePass& pass, const std::string& error) {
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  clone.set_state(word::kFailed);
  clone.set_error(printable(error));
  clone.clear_turn();
  clone.clear_next_attempt_at();
  pass.volume.clear_origin();
  pass.drop_engine();
  pass.discard_replicas([](const v1::Replica& /*each*/) { return true; });
}

// What has arrived stays, so that the next attempt resumes.
void fail_attempt(VolumePass& pass, const std::string& error) {
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  if (!clone.turn().running()) clone.set_attempt_count(clone.attempt_count() + 1);
  if (clone.attempt_count() > pass.volume.clone_retries()) return give_up(pass, error);
  clone.set_state(word::kFailed);
  clone.set_error(printable(error));
  clone.clear_turn();
  const Duration delay = retry_delay_of(clone);
  *clone.mutable_next_attempt_at() = stamp_of(pass.world.now + delay);
  pass.wake_in(delay);
  pass.drop_engine();
  // Some may have their links or their base, and others not.
  if (is_instant(pass.volume)) pass.discard_replicas([](const v1::Replica& /*each*/) { return true; });
}

void complete(VolumePass& pass) {
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  clone.set_state(word::kCompleted);
  clone.set_progress(100);
  clone.clear_error();
  clone.clear_turn();
  clone.clear_next_attempt_at();
  if (pass.volume.has_engine()) pass.volume.mutable_engine()->clear_requested_data_source();
  pass.internal_status().set_rebuild_deferred(
      pass.world.records.settings.rebuild_clones() == word::kOnAttach &&
      pass.volume.number_of_replicas() > 1 && !is_instant(pass.volume));
  if (pass.volume.has_origin() && !pass.volume.manual_flatten()) request_flatten(pass.volume);
  if (is_instant(pass.volume)) *pass.internal_status().mutable_lingering_since() = pass.now();
  observe_snapshots(pass);
}

// A member that has been rebuilt since knows nothing of the clone, but has it from one that does.
bool is_installed(const VolumePass& pass) {
  const auto is_complete = [](const auto& job) { return job.second.state() == "complete"; };
  return pass.is_serving() && !pass.report->cloning() &&
         std::ranges::any_of(pass.report->clones().replicas(), is_complete);
}

bool is_cloned(const VolumePass& pass, const v1::Replica& replica) {
  const v1::ReplicaFacts* facts = pass.world.facts_of(replica.node(), replica.name());
  return facts != nullptr && facts->cloned();
}

bool has_cloned_replica(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.replicas(), std::bind_front(is_cloned, std::cref(pass)));
}

void complete_on_replicas_word(VolumePass& pass) {
  pass.internal_status().set_initialized(true);
  pass.internal_status().set_outdated(true);
  complete(pass);
}

bool awaits_silent_nodes(VolumePass& pass) {
  return pass.awaits_nodes = std::ranges::any_of(pass.volume.replicas(), [&pass](const v1::Replica& each) {
           return pass.world.liveness(each.node()) == Liveness::kSilent;
         });
}

// The record may have been put back to the middle of an attempt that then completed, and the source deleted
// since.
bool may_have_completed_unseen(const VolumePass& pass) {
  const v1::QueueSlot& slot = pass.volume.clone_status().turn();
  return slot.running() && pass.is_from_before_term(slot.since()) && pass.report == nullptr &&
         !pass.volume.replicas().empty();
}

// A completed clone releases its source, so the record may only have missed that.
void go_on_without_source(VolumePass& pass) {
  if (has_cloned_replica(pass)) return complete_on_replicas_word(pass);
  if (awaits_silent_nodes(pass)) return;
  give_up(pass, is_restore(pass.volume)
                    ? "the backup is gone"
                    : "the source no longer has the snapshot " + pass.volume.clone_status().snapshot());
}

void note_progress(VolumePass& pass) {
  if (!pass.is_serving()) return;
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();

  for (const auto& [address, job] : pass.report->clones().replicas()) {
    v1::ReplicaCloneStatus& status = (*pass.volume.mutable_engine()->mutable_clone_status())[address];
    status.set_is_cloning(job.state() == "in_progress");
    status.set_state(job.state());
    status.set_error(job.error());
    status.set_progress(job.progress());
    status.set_from_replica_address(job.from_replica_address());
    status.set_snapshot_name(job.snapshot_name());

    if (job.bytes_done() <= clone.bytes_done()) continue;
    clone.set_progress(job.progress());
    clone.set_bytes_done(job.bytes_done());
    clone.set_bytes_total(job.bytes_total());
    if (clone.has_turn()) *clone.mutable_turn()->mutable_since() = pass.now();
  }
}

// Each must know what it shares before either can go, or the other would not know when to purge.
// A source that has been flattened meanwhile has nothing to note.
bool source_knows_of_links(VolumePass& pass, const v1::Volume* source) {
  return source == nullptr || !source->has_engine() || pass.volume.bookkeeping().shared_layers().empty() ||
         have_layer_in_common(pass.volume, *source) ||
         pass.has_passed(pass.volume.clone_status().turn().since(), kTimeout);
}

bool is_lost(const VolumePass& pass, const v1::Replica& replica) {
  const bool is_down = pass.world.is_gone(replica.node()) && !pass.is_serving();
  const bool cannot_be_made = replica.directory().empty() && replica.has_failed_at();
  return is_down || cannot_be_made || pass.is_missing(replica) || replica.setback().count() >= kMaxFailures;
}

// A copy that cannot go on where it is starts over on another node.
void drop_lost_replica(VolumePass& pass, bool is_full) {
  const auto lost = std::bind_front(is_lost, std::cref(pass));
  const auto& replicas = pass.volume.replicas();
  if (!is_full && !std::ranges::all_of(replicas, lost)) {
    if (pass.volume.has_engine()) return;
    // The others go on without it, if they are enough to start a controller.
    const auto members = std::ranges::count_if(replicas, &v1::Replica::joined);
    const auto lost_members = std::ranges::count_if(
        replicas, [&lost](const v1::Replica& each) { return each.joined() && lost(each); });
    if (lost_members == 0 || 2 * lost_members < members) return pass.discard_replicas(lost);
  }
  if (replicas.empty()) return;
  const v1::Replica& replica = is_full ? replicas[0] : *std::ranges::find_if(replicas, lost);
  pass.internal_status().set_avoided_node(replica.node());
  const std::string error =
      fmt::format("the replica on {} was lost: {}", replica.node(),
                  replica.reason().empty() ? replica.setback().error() : replica.reason());
  if (pass.volume.clone_status().has_turn()) fail_attempt(pass, error);
  pass.drop_engine();
  pass.discard_replicas([](const v1::Replica& /*each*/) { return true; });
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  clone.clear_progress();
  clone.clear_bytes_done();
}

void begin_attempt(VolumePass& pass) {
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  v1::QueueSlot& slot = *clone.mutable_turn();
  if (!slot.has_since()) *slot.mutable_since() = pass.now();
  if (pass.volume.replicas().empty()) return;
  const v1::Replica& replica = pass.volume.replicas(0);
  if (replica.directory().empty() || pass.has_departing_engine()) return;
  pass.explain(await_slot(pass, kind_of_clone(pass.volume), replica.node(), slot));
  if (slot.running()) clone.set_attempt_count(clone.attempt_count() + 1);
}

bool is_fetching_image(const VolumePass& pass) {
  const v1::ImageCopy* copy =
      pass.volume.replicas().empty()
          ? nullptr
          : pass.world.image_copy(pass.volume.replicas(0).node(), pass.volume.bookkeeping().image_id());
  return copy != nullptr && copy->state() == v1::ImageCopy::PREPARING;
}

// For a clone that neither copies nor queues.
void wait_or_fail(VolumePass& pass, const std::string& reason) {
  pass.explain(reason);
  if (!is_fetching_image(pass) && pass.has_passed(pass.volume.clone_status().turn().since(), kTimeout))
    fail_attempt(pass, "timed out: " + pass.volume.reason());
}

// Without its source.
v1::VolumeCloneRequest request_for(const v1::Volume& volume) {
  v1::VolumeCloneRequest request;
  v1::CloneSpec& spec = *request.mutable_spec();
  spec.set_snapshot_name(volume.clone_status().snapshot());
  spec.set_rate(volume.clone_rate());
  if (!is_instant(volume)) return request;
  spec.set_mode(volume.clone_mode() == word::kLinked ? v1::CloneSpec::LINKED : v1::CloneSpec::LAZY);
  spec.set_slice_bytes(volume.clone_slice());
  spec.set_manual_flatten(true);  // It has to wait for its turn.
  return request;
}

v1::VolumeCloneRequest request_for(const v1::Volume& volume, const v1::Volume& source) {
  v1::VolumeCloneRequest request = request_for(volume);
  request.set_from_controller_address(source.engine().address());
  request.set_from_volume_name(source.name());
  for (const v1::Replica& replica : volume.replicas()) {
    // Nodes on one machine could link across, and would then depend on each other's disks.
    const v1::Replica* beside = find_by(source.replicas(), replica.node(), &v1::Replica::node);
    if (volume.clone_mode() == word::kLinked)
      (*request.mutable_neighbours())["tcp://" + replica.address()] =
          beside == nullptr ? "" : "tcp://" + beside->address();
  }
  return request;
}

void drive_restore(VolumePass& pass) {
  const Records& records = pass.world.records;
  if (const StepOutcome* copy = pass.outcome_of({StepKind::kClone}); copy == nullptr || !copy->running) {
    if (!pass.is_serving()) return wait_or_fail(pass, "waiting for the controller");
    if (is_installed(pass)) return pass.wake_in(kProgressInterval);
  }
  if (!pass.volume.has_engine()) return;
  pass.volume.mutable_engine()->set_requested_data_source(pass.volume.data_source());
  v1::VolumeCloneRequest request = request_for(pass.volume);
  *request.mutable_spec()->mutable_backup() =
      address_of(*records.backups.at(pass.volume.clone_status().source_id()), records.backup_target);
  // A lazy recovery lets go of the old content before it has read the new.
  request.mutable_spec()->set_check_backup(!pass.internal_status().predecessor_id().empty());
  pass.tell_controller({StepKind::kClone}, request);
  pass.wake_in(kProgressInterval);
}

std::string obstacle_at(const v1::Volume& source, const v1::Snapshot& snapshot) {
  if (is_taken(snapshot) && source.has_engine() && !source.engine().has_troubled_since()) return "";
  return fmt::format("waiting for {} to {}{}{}", source.name(),
                     is_taken(snapshot) ? "attach" : "take the snapshot", source.reason().empty() ? "" : ": ",
                     source.reason());
}

}  // namespace

void resolve_outdated_clone(VolumePass& pass) {
  if (has_cloned_replica(pass)) {
    pass.discard_replicas([&pass](const v1::Replica& each) {
      const v1::ReplicaFacts* facts = pass.world.facts_of(each.node(), each.name());
      return facts != nullptr && !facts->cloned();
    });
    return complete(pass);
  }
  pass.drop_engine();
  pass.discard_replicas([](const v1::Replica& /*each*/) { return true; });
  pass.internal_status().set_outdated(false);
  pass.internal_status().clear_epoch();
  if (!is_cloning(pass.volume)) return;
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  clone.clear_turn();
  clone.clear_progress();
  clone.clear_bytes_done();
}

void decide_clone(VolumePass& pass) {
  if (!is_cloning(pass.volume)) return;
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  const v1::Volume* source = find_in(pass.world.records.volumes, clone.source_id());
  note_progress(pass);
  if (is_installed(pass))
    return source_knows_of_links(pass, source)
               ? complete(pass)
               : pass.explain("waiting for " + source->name() + " to note its links");
  if (may_have_completed_unseen(pass)) {
    if (awaits_silent_nodes(pass)) return;
    if (std::ranges::all_of(pass.volume.replicas(), std::bind_front(is_cloned, std::cref(pass))))
      return complete_on_replicas_word(pass);
  }
  const v1::Snapshot* snapshot = source == nullptr ? nullptr : find_snapshot(*source, clone.snapshot());
  if (snapshot == nullptr && !pass.world.records.backups.contains(clone.source_id()))
    return go_on_without_source(pass);

  const StepOutcome* copy = pass.outcome_of({StepKind::kClone});
  const bool has_failed = copy != nullptr && copy->has_failed() && clone.turn().running();
  // A backup that is missing or damaged stays so.
  if (has_failed && is_restore(pass.volume) && copy->result.error().code() == ErrorCode::kNotFound)
    return give_up(pass, copy->result.error().message());
  if (has_failed) fail_attempt(pass, copy->result.error().message());
  // The agent may tell of a controller's death before the call to it fails.
  if (pass.engine_failure && copy != nullptr && copy->running && clone.turn().running())
    fail_attempt(pass, "the controller failed: " + *pass.engine_failure);
  drop_lost_replica(pass, has_failed && copy->result.error().code() == ErrorCode::kNoSpace);
  if (!is_cloning(pass.volume)) return;
  if (clone.state() == word::kFailed) {
    // The deadline counts from when the time of the next attempt was set.
    if (!pass.has_passed(clone.next_attempt_at(), retry_delay_of(clone)))
      return pass.explain("it will be tried again");
    clone.clear_next_attempt_at();
    clone.set_state(word::kInitiated);
  }
  if (snapshot == nullptr || is_taken(*snapshot)) clone.set_state(word::kInitiated);
  if (snapshot != nullptr) clone.set_snapshot_id(snapshot->id());
  if (!clone.turn().running()) begin_attempt(pass);
}

void drive_clone(VolumePass& pass) {
  v1::CloneStatus& clone = *pass.volume.mutable_clone_status();
  if (!is_cloning(pass.volume) || !clone.has_turn()) return;
  if (pass.volume.replicas().empty()) return wait_or_fail(pass, "waiting for a node");
  const v1::Replica& target = pass.volume.replicas(0);
  if (target.directory().empty())
    return wait_or_fail(pass,
                        target.reason().empty() ? "making the replica on " + target.node() : target.reason());
  if (!clone.turn().running()) return;

  if (is_restore(pass.volume)) return drive_restore(pass);
  const v1::Volume& source = *pass.world.records.volumes.at(clone.source_id());
  const v1::Replica* from = least_loaded_source(pass.world, source, target.node());
  if (const StepOutcome* copy = pass.outcome_of({StepKind::kClone}); copy == nullptr || !copy->running) {
    if (source.robustness() == word::kFaulted)
      return fail_attempt(pass, fmt::format("the source {} is faulted: {}", source.name(), source.reason()));
    const std::string obstacle = obstacle_at(source, *find_snapshot(source, clone.snapshot()));
    if (!obstacle.empty()) return wait_or_fail(pass, obstacle);
    if (!pass.is_serving()) return wait_or_fail(pass, "waiting for the controller");
    if (is_installed(pass)) return pass.wake_in(kProgressInterval);
    if (from != nullptr) clone.mutable_turn()->set_from_node(from->node());
  }
  if (!pass.volume.has_engine()) return;
  pass.volume.mutable_engine()->set_requested_data_source(DataSource{source.name(), clone.snapshot()}.text());
  v1::VolumeCloneRequest request = request_for(pass.volume, source);
  if (from != nullptr) request.set_preferred_source("tcp://" + from->address());
  pass.tell_controller({StepKind::kClone}, request);
  pass.wake_in(kProgressInterval);
}

}  // namespace drover
