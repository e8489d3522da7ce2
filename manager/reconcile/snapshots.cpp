// Changes to a volume's snapshot tree and size.

#include <google/protobuf/util/time_util.h>

#include <set>

#include "manager/messages/backups.h"
#include "manager/reconcile/pass.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr const char* kHead = "volume-head";
constexpr Duration kPurgeCheckInterval = std::chrono::milliseconds{100};

StepKey taking_of(const v1::Snapshot& snapshot) { return {StepKind::kTakeSnapshot, snapshot.name()}; }
StepKey expansion_of(const v1::Volume& volume) { return {StepKind::kExpand, std::to_string(volume.size())}; }

bool is_pinned(const VolumePass& pass, const v1::Snapshot& snapshot) {
  return !pass.world.records.readers_of(pass.volume, snapshot.name()).empty() ||
         std::ranges::any_of(pass.world.records.backups_reading(pass.volume),
                             [&snapshot](const v1::Backup* backup) {
                               return backup->task().snapshot() == snapshot.name();
                             }) ||
         std::ranges::any_of(pass.world.records.clones_of(pass.volume), [&snapshot](const v1::Volume* clone) {
           return clone->clone_status().snapshot() == snapshot.name();
         });
}

bool is_to_be_removed(const VolumePass& pass, const v1::Snapshot& snapshot) {
  const bool is_revert_target =
      is_reverting(pass.volume) && pass.volume.revert().snapshot() == snapshot.name();
  return snapshot.state() == word::kDeleting && !is_pinned(pass, snapshot) && !is_revert_target;
}

bool has_lost_its_purpose(const VolumePass& pass, const v1::Snapshot& snapshot) {
  if (snapshot.owner().empty()) return pass.volume.hidden() && pass.volume.deleting() && !is_kept(snapshot);
  if (const v1::Backup* backup = find_in(pass.world.records.backups, snapshot.owner()))
    return !needs_snapshot(*backup);
  const v1::Volume* clone = find_in(pass.world.records.volumes, snapshot.owner());
  return (clone == nullptr || !is_cloning(*clone)) && find_ticket(pass.volume, snapshot.owner()) == nullptr;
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

void note_layer(v1::Volume& volume, const v1::LayerInfo& layer, const std::string& parent) {
  v1::Snapshot* snapshot = find_by(*volume.mutable_snapshots(), layer.name(), &v1::Snapshot::name);
  // What an outdated record has in mind for a snapshot must not befall a later one of the same name.
  if (snapshot == nullptr || (!snapshot->id().empty() && snapshot->id() != layer.id())) {
    // Or a clone's first snapshot, or one that was taken with drover-engine.
    snapshot = snapshot == nullptr ? volume.add_snapshots() : &(*snapshot = {});
    snapshot->set_name(layer.name());
    snapshot->set_volume(volume.name());
    *snapshot->mutable_labels() = layer.labels();
    google::protobuf::util::TimeUtil::FromString(layer.created(), snapshot->mutable_created());
  }
  if (snapshot->state() != word::kDeleting) snapshot->set_state(word::kReady);
  snapshot->clear_error();
  snapshot->set_size(layer.size());
  snapshot->set_id(layer.id());
  snapshot->set_origin_id(layer.origin_id());
  snapshot->set_parent(parent);
  snapshot->set_actual_size(layer.allocated_bytes());
}

// Why a change that users wait for is given up, or nothing.
std::string cause_to_give_up(VolumePass& pass, const StepKey& step, const Stamp& asked) {
  const StepOutcome* outcome = pass.outcome_of(step);
  if (outcome != nullptr && outcome->has_failed()) {
    const Error& error = outcome->result.error();
    // A refusal may pass, as when a purge holds on to a name.
    const bool is_final = error.code() == ErrorCode::kRefused ? pass.has_passed(asked, kTimeout)
                                                              : outcome->failures >= kMaxFailures;
    return is_final ? printable(error.message()) : "";
  }
  if (pass.is_serving() || !pass.has_passed(asked, kTimeout)) return "";
  return "timed out: the volume did not attach" +
         (pass.earlier_reason.empty() ? "" : ": " + pass.earlier_reason);
}

// A second revert would undo the writes made since the first, so it is repeated only if there can be none.
void decide_revert(VolumePass& pass) {
  if (!is_reverting(pass.volume)) return;
  v1::Revert& revert = *pass.volume.mutable_revert();
  const StepOutcome* outcome =
      revert.state() == word::kStarted ? pass.outcome_of({StepKind::kRevert}) : nullptr;
  if (outcome != nullptr) {
    revert.set_error(outcome->result ? "" : printable(outcome->result.error().message()));
  } else if (revert.state() == word::kStarted && revert.was_served()) {
    revert.set_error("it was interrupted, and may or may not have happened");
  } else {
    revert.set_error(cause_to_give_up(pass, {StepKind::kRevert}, revert.requested()));
    if (revert.error().empty()) return;
  }
  revert.set_state(revert.error().empty() ? word::kCompleted : word::kFailed);
  pass.internal_status().set_purge_wanted(revert.error().empty() || pass.internal_status().purge_wanted());
}

void decide_expansion(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  if (!is_expanding(volume)) return;
  volume.set_expansion_error(
      cause_to_give_up(pass, expansion_of(volume), volume.bookkeeping().expansion_requested()));
  if (!volume.expansion_error().empty()) volume.set_size(volume.current_size());
}

bool awaits_freeze(const VolumePass& pass, const v1::Snapshot& snapshot) {
  return needs_freeze(pass.volume, snapshot) && !snapshot.has_frozen_at();
}

void take_snapshots(VolumePass& pass) {
  for (const v1::Snapshot& snapshot : pass.volume.snapshots()) {
    if (awaits_freeze(pass, snapshot)) pass.explain("waiting for the filesystem to be frozen");
    if (snapshot.state() != word::kPending || awaits_freeze(pass, snapshot)) continue;
    v1::SnapshotCreateRequest request;
    request.set_name(snapshot.name());
    *request.mutable_labels() = snapshot.labels();
    // A replica that misses it gets it when it catches up.
    request.set_skip_unhealthy(true);
    pass.tell_controller(taking_of(snapshot), request);
  }
}

// None of these can run beside a rebuild.
void reshape(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  if (is_reverting(volume) && !is_about_to_snapshot(pass)) {
    volume.mutable_revert()->set_state(word::kStarted);
    volume.mutable_revert()->set_was_served(!volume.endpoint().empty());
    pass.tell_controller({StepKind::kRevert}, RevertTo{volume.revert().snapshot()});
  }
  if (is_expanding(volume) && !is_about_to_snapshot(pass)) {
    v1::VolumeExpandRequest request;
    request.set_size(volume.size());
    pass.tell_controller(expansion_of(volume), request);
  }
  bool is_removing = false;
  for (const v1::Snapshot& snapshot : volume.snapshots()) {
    if (!is_to_be_removed(pass, snapshot)) continue;
    is_removing = true;
    pass.tell_controller({StepKind::kRemoveSnapshot, snapshot.name()}, RemoveSnapshot{snapshot.name()});
  }
  if (pass.internal_status().purge_wanted() && !is_removing)
    pass.tell_controller({StepKind::kPurge}, Purge{});
}

}  // namespace

void observe_snapshots(VolumePass& pass) {
  if (!pass.is_serving() || lacks_content(pass.volume)) return;
  v1::Volume& volume = pass.volume;
  if (const StepOutcome* purge = pass.outcome_of({StepKind::kPurge});
      purge != nullptr && purge->has_succeeded())
    pass.internal_status().set_purge_wanted(false);
  std::set<std::string> present;
  LayersByName layers;
  for (const v1::LayerInfo& layer : pass.report->layers()) layers[layer.name()] = &layer;
  volume.set_actual_size(0);
  volume.set_shared_size(0);
  for (const v1::LayerInfo& layer : pass.report->layers()) {
    layer.level() == 0 ? volume.set_actual_size(volume.actual_size() + layer.allocated_bytes())
                       : volume.set_shared_size(volume.shared_size() + layer.allocated_bytes());
    if (layer.name() == kHead) volume.set_head_parent(parent_of(&layer, layers));
    if (layer.removed() || layer.name() == kHead) continue;
    present.insert(layer.name());
    note_layer(volume, layer, parent_of(&layer, layers));
  }
  erase_where(*volume.mutable_snapshots(), [&](const v1::Snapshot& each) {
    const bool is_gone =
        !present.contains(each.name()) && (is_taken(each) || each.state() == word::kDeleting);
    if (is_gone) pass.internal_status().set_purge_wanted(true);
    return is_gone;
  });
}

void decide_snapshots(VolumePass& pass) {
  if (lacks_content(pass.volume)) return;
  for (v1::Snapshot& snapshot : *pass.volume.mutable_snapshots()) {
    if (has_lost_its_purpose(pass, snapshot)) snapshot.set_state(word::kDeleting);
    // The rest of the freeze is the snapshot's margin. To be late is unsafe here, so either clock ends it.
    if (snapshot.has_frozen_at() && (pass.is_from_before_term(snapshot.frozen_at()) ||
                                     pass.world.now - time_of(snapshot.frozen_at()) > kFreezeLimit / 2 ||
                                     pass.has_passed(snapshot.frozen_at(), kFreezeLimit / 2)))
      snapshot.clear_frozen_at();
    // A clone has its own deadline, and its own retries.
    if (snapshot.state() != word::kPending || pass.world.records.volumes.contains(snapshot.owner())) continue;
    snapshot.set_error(cause_to_give_up(pass, taking_of(snapshot), snapshot.created()));
    if (awaits_freeze(pass, snapshot) && pass.has_passed(snapshot.created(), kTimeout))
      snapshot.set_error("timed out: the node that has the volume mounted did not freeze it");
    if (!snapshot.error().empty()) snapshot.set_state(word::kFailed);
  }
  decide_revert(pass);
  decide_expansion(pass);
}

bool is_about_to_snapshot(const VolumePass& pass) {
  return std::ranges::any_of(pass.volume.snapshots(), [&pass](const v1::Snapshot& each) {
    const StepOutcome* outcome = pass.outcome_of(taking_of(each));
    return each.state() == word::kPending && (outcome == nullptr || !outcome->has_failed());
  });
}

bool has_snapshot_work(const VolumePass& pass) {
  const v1::Volume& volume = pass.volume;
  if (has_pending_snapshot(volume) || is_reverting(volume)) return true;
  // Tidying up can wait for a volume that cannot attach.
  return pass.has_usable_replica() &&
         (volume.bookkeeping().purge_wanted() || (pass.report != nullptr && pass.report->purging()) ||
          std::ranges::any_of(volume.snapshots(),
                              [&pass](const auto& each) { return is_to_be_removed(pass, each); }));
}

void drive_snapshots(VolumePass& pass) {
  if (!pass.is_serving() || lacks_content(pass.volume)) return;
  take_snapshots(pass);
  if (pass.report->purging()) pass.wake_in(kPurgeCheckInterval);
  const bool is_rebuilding =
      find_by(pass.report->info().replicas(), v1::ReplicaState::WO, &v1::ReplicaState::mode) != nullptr ||
      std::ranges::any_of(pass.volume.replicas(),
                          [](const v1::Replica& each) { return each.rebuild().running(); });
  if (!is_rebuilding) reshape(pass);
}

}  // namespace drover
