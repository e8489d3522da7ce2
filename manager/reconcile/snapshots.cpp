// Changes to a volume's snapshot tree and size.

#include <google/protobuf/util/time_util.h>

#include <set>

#include "manager/messages/timeouts.h"
#include "manager/model/backup.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

constexpr const char* kHead = "volume-head";
// On the replicas it marks a kept snapshot, for a record that is older or lost. Its value is the start of the
// volume's id, because a clone's first snapshot has its source's labels.
constexpr const char* kKeepLabel = "drover.io/kept-by";
constexpr Duration kMountAbsenceLimit = std::chrono::seconds{10};
constexpr Duration kPurgeCheckInterval = std::chrono::milliseconds{100};

StepKey taking_of(const Snapshot& snapshot) { return {StepKind::kTakeSnapshot, snapshot.name()}; }
StepKey expansion_of(const Volume& volume) { return {StepKind::kExpand, std::to_string(volume.size())}; }

bool is_pinned(const VolumePass& pass, const Snapshot& snapshot) {
  return !pass.world.records.readers_of(pass.volume, snapshot.name()).empty() ||
         std::ranges::any_of(
             pass.world.records.backups_reading(pass.volume),
             [&snapshot](const Backup* backup) { return backup->status.snapshot() == snapshot.name(); }) ||
         std::ranges::any_of(pass.world.records.clones_of(pass.volume), [&snapshot](const Volume* clone) {
           return clone->clone.spec.snapshot() == snapshot.name();
         });
}

bool is_to_be_removed(const VolumePass& pass, const Snapshot& snapshot) {
  const bool is_revert_target =
      is_reverting(pass.volume) && pass.volume.revert.spec.snapshot() == snapshot.name();
  return snapshot.is_deleting() && !is_pinned(pass, snapshot) && !is_revert_target;
}

bool has_lost_its_purpose(const VolumePass& pass, const Snapshot& snapshot) {
  if (snapshot.spec.owner().empty())
    return pass.volume.status.hidden() && pass.volume.is_deleting() && !snapshot.is_kept();
  if (const Backup* backup = find_in(pass.world.records.backups, snapshot.spec.owner()))
    return !needs_snapshot(*backup);
  const Volume* clone = find_in(pass.world.records.volumes, snapshot.spec.owner());
  return (clone == nullptr || !is_cloning(*clone)) &&
         find_attachment(pass.volume, snapshot.spec.owner()) == nullptr;
}

using LayersByName = std::map<std::string_view, const v1::LayerInfo*>;

// The nearest that is not removed, or nothing.
std::string parent_of(const v1::LayerInfo* layer, const LayersByName& layers) {
  for (std::size_t steps = 0; steps < layers.size() && layers.contains(layer->parent()); ++steps) {
    layer = layers.at(layer->parent());
    if (!layer->removed()) return layer->name();
  }
  return "";
}

void note_layer(Volume& volume, const v1::LayerInfo& layer, const std::string& parent) {
  Snapshot* snapshot = find_by(volume.snapshots, layer.name(), &Snapshot::name);
  // What an outdated record has in mind for a snapshot must not befall a later one of the same name.
  if (snapshot == nullptr || (!snapshot->status.id().empty() && snapshot->status.id() != layer.id())) {
    // Or a clone's first snapshot, or one that was taken with drover-engine.
    snapshot = snapshot == nullptr ? &volume.snapshots.emplace_back() : &(*snapshot = {});
    snapshot->spec.set_name(layer.name());
    *snapshot->spec.mutable_labels() = layer.labels();
    snapshot->spec.mutable_labels()->erase(kKeepLabel);
    const auto mark = layer.labels().find(kKeepLabel);
    snapshot->spec.set_keep(mark != layer.labels().end() && mark->second == name_part(volume).short_id);
    google::protobuf::util::TimeUtil::FromString(layer.created(), snapshot->spec.mutable_created());
  }
  record::SnapshotStatus& status = snapshot->status;
  if (!snapshot->is_deleting()) enter(status, SnapshotPhase::READY);
  status.clear_error();
  status.set_size(layer.size());
  status.set_id(layer.id());
  status.set_origin_id(layer.origin_id());
  status.set_parent(parent);
  status.set_actual_size(layer.allocated_bytes());
}

// Why a change that users wait for is given up, or nothing.
Reason cause_to_give_up(VolumePass& pass, const StepKey& step, const Stamp& asked) {
  const StepOutcome* outcome = pass.outcome_of(step);
  if (outcome != nullptr && outcome->has_failed()) {
    const Error& error = outcome->result.error();
    // A refusal may pass, as when a purge holds on to a name.
    const bool is_final = error.code() == ErrorCode::kRefused ? pass.has_passed(asked, kTimeout)
                                                              : outcome->failures >= kMaxFailures;
    return is_final ? peer_error(error) : Reason{};
  }
  if (pass.is_serving() || !pass.has_passed(asked, kTimeout)) return {};
  return because(Reason::ATTACH_TIMED_OUT, pass.earlier_reason);
}

// A second revert would undo the writes made since the first, so it is repeated only if there can be none.
void decide_revert(VolumePass& pass) {
  if (!is_reverting(pass.volume)) return;
  Revert& revert = pass.volume.revert;
  const bool is_started = revert.phase() == RevertPhase::STARTED;
  const StepOutcome* outcome = is_started ? pass.outcome_of({StepKind::kRevert}) : nullptr;
  if (outcome != nullptr && outcome->result) {
    revert.end(RevertPhase::COMPLETED);
    pass.volume.status.set_purge_wanted(true);
  } else if (outcome != nullptr) {
    revert.end(RevertPhase::FAILED, peer_error(outcome->result.error()));
  } else if (is_started && revert.status.was_served()) {
    revert.end(RevertPhase::FAILED, because(Reason::REVERT_INTERRUPTED));
  } else if (const Reason cause = cause_to_give_up(pass, {StepKind::kRevert}, revert.spec.requested());
             is_given(cause)) {
    revert.end(RevertPhase::FAILED, cause);
  }
}

void decide_expansion(VolumePass& pass) {
  Expansion& expansion = pass.volume.expansion;
  if (expansion.phase() != OperationPhase::PENDING) return;
  if (!is_expanding(pass.volume)) return expansion.end(OperationPhase::COMPLETED);
  const Reason cause = cause_to_give_up(pass, expansion_of(pass.volume), expansion.spec.requested());
  if (is_given(cause)) expansion.end(OperationPhase::FAILED, cause);
}

// The rest of the freeze is the snapshot's margin. To be late is unsafe here, so either clock ends it.
void expire_freeze(VolumePass& pass, Snapshot& snapshot) {
  const Stamp& since = snapshot.spec.frozen_at();
  if (pass.is_from_before_term(since) || pass.world.now - time_of(since) > kFreezeLimit / 2 ||
      pass.has_passed(since, kFreezeLimit / 2))
    *snapshot.status.mutable_expired_freeze() = since;
}

// The host that had it mounted may be lost, and backups must go on.
bool has_lost_its_mount(VolumePass& pass, const Snapshot& snapshot) {
  const Attachment* mount = find_mount(pass.volume);
  return mount != nullptr && !snapshot.spec.freeze() && pass.is_serving() && !pass.has_session(*mount) &&
         pass.has_passed(snapshot.spec.created(), kMountAbsenceLimit) &&
         pass.has_passed(pass.volume.status.last_attached(), kMountAbsenceLimit);
}

bool awaits_freeze(VolumePass& pass, const Snapshot& snapshot) {
  return needs_freeze(pass.volume, snapshot) && !snapshot.is_frozen() && !has_lost_its_mount(pass, snapshot);
}

void take_snapshots(VolumePass& pass) {
  for (const Snapshot& snapshot : pass.volume.snapshots) {
    if (awaits_freeze(pass, snapshot)) pass.explain(because(Reason::AWAITING_FREEZE));
    if (!snapshot.is_pending() || awaits_freeze(pass, snapshot)) continue;
    v1::SnapshotCreateRequest request;
    request.set_name(snapshot.name());
    *request.mutable_labels() = snapshot.spec.labels();
    if (snapshot.spec.keep()) (*request.mutable_labels())[kKeepLabel] = name_part(pass.volume).short_id;
    // A replica that misses it gets it when it catches up.
    request.set_skip_unhealthy(true);
    pass.tell_controller(taking_of(snapshot), request);
  }
}

// A controller refuses a revert under a client, but knows of none that is between two sessions.
bool may_guest_be_returning(VolumePass& pass) {
  constexpr Duration kReconnectTime = std::chrono::seconds{3};
  const Volume& volume = pass.volume;
  return has_guest(volume) && (volume.status.endpoint().empty() || is_between_controllers(volume) ||
                               !pass.has_passed(volume.status.last_attached(), kReconnectTime));
}

// None of these can run beside a rebuild.
void reshape(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (is_reverting(volume) && !is_about_to_snapshot(pass) && !may_guest_be_returning(pass)) {
    enter(volume.revert.status, RevertPhase::STARTED);
    volume.revert.status.set_was_served(!volume.status.endpoint().empty() || has_guest(volume));
    pass.tell_controller({StepKind::kRevert}, RevertTo{volume.revert.spec.snapshot()});
  }
  if (is_expanding(volume) && !is_about_to_snapshot(pass)) {
    v1::VolumeExpandRequest request;
    request.set_size(volume.size());
    pass.tell_controller(expansion_of(volume), request);
  }
  bool is_removing = false;
  for (const Snapshot& snapshot : volume.snapshots) {
    if (!is_to_be_removed(pass, snapshot)) continue;
    is_removing = true;
    pass.tell_controller({StepKind::kRemoveSnapshot, snapshot.name()}, RemoveSnapshot{snapshot.name()});
  }
  if (pass.volume.status.purge_wanted() && !is_removing) pass.tell_controller({StepKind::kPurge}, Purge{});
}

}  // namespace

void observe_snapshots(VolumePass& pass) {
  if (!pass.is_serving() || lacks_content(pass.volume)) return;
  Volume& volume = pass.volume;
  if (pass.has_succeeded({StepKind::kPurge})) pass.volume.status.set_purge_wanted(false);
  std::set<std::string> present;
  LayersByName layers;
  for (const v1::LayerInfo& layer : pass.report->layers()) layers[layer.name()] = &layer;
  volume.status.set_actual_size(0);
  volume.status.set_shared_size(0);
  for (const v1::LayerInfo& layer : pass.report->layers()) {
    layer.level() == 0 ? volume.status.set_actual_size(volume.status.actual_size() + layer.allocated_bytes())
                       : volume.status.set_shared_size(volume.status.shared_size() + layer.allocated_bytes());
    if (layer.name() == kHead) volume.status.set_head_parent(parent_of(&layer, layers));
    if (layer.removed() || layer.name() == kHead) continue;
    present.insert(layer.name());
    note_layer(volume, layer, parent_of(&layer, layers));
  }
  std::erase_if(volume.snapshots, [&](const Snapshot& each) {
    const bool is_gone = !present.contains(each.name()) && (each.is_taken() || each.is_deleting());
    if (is_gone) pass.volume.status.set_purge_wanted(true);
    return is_gone;
  });
}

void decide_snapshots(VolumePass& pass) {
  if (lacks_content(pass.volume)) return;
  for (Snapshot& snapshot : pass.volume.snapshots) {
    if (snapshot.is_deleting() || has_lost_its_purpose(pass, snapshot))
      enter(snapshot.status, SnapshotPhase::DELETING);
    if (!snapshot.is_pending()) continue;
    if (snapshot.is_frozen()) expire_freeze(pass, snapshot);
    // A clone has its own deadline, and its own retries.
    if (pass.world.records.volumes.contains(snapshot.spec.owner())) continue;
    set_error(snapshot.status, cause_to_give_up(pass, taking_of(snapshot), snapshot.spec.created()));
    if (awaits_freeze(pass, snapshot) && pass.has_passed(snapshot.spec.created(), kTimeout))
      set_error(snapshot.status, because(Reason::FREEZE_TIMED_OUT));
    if (is_given(snapshot.status.error())) enter(snapshot.status, SnapshotPhase::FAILED);
  }
  decide_revert(pass);
  decide_expansion(pass);
}

bool is_about_to_snapshot(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.snapshots, [&pass](const Snapshot& each) {
    const StepOutcome* outcome = pass.outcome_of(taking_of(each));
    return each.is_pending() && (outcome == nullptr || !outcome->has_failed());
  });
}

bool has_snapshot_work(const VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (has_pending_snapshot(volume) || is_reverting(volume)) return true;
  // Tidying up can wait for a volume that cannot attach.
  return pass.has_usable_replica() &&
         (volume.status.purge_wanted() || (pass.report != nullptr && pass.report->purging()) ||
          std::ranges::any_of(volume.snapshots,
                              [&pass](const auto& each) { return is_to_be_removed(pass, each); }));
}

void drive_snapshots(VolumePass& pass) {
  if (!pass.is_serving() || lacks_content(pass.volume)) return;
  take_snapshots(pass);
  if (pass.report->purging()) pass.wake_in(kPurgeCheckInterval);
  const bool has_rebuild =
      find_by(pass.report->info().replicas(), v1::ReplicaState::WO, &v1::ReplicaState::mode) != nullptr ||
      std::ranges::any_of(pass.volume.replicas(), is_rebuilding);
  if (!has_rebuild) reshape(pass);
}

}  // namespace drover
