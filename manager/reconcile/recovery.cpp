// Replacing a volume's content with a backup's. A hidden successor is restored beside it, and one transaction
// gives that the name. Until then nothing of the volume is touched. After a lazy recovery the volume stays,
// hidden, until the successor no longer needs the backup.

#include "manager/messages/names.h"
#include "manager/model/backup.h"
#include "manager/reconcile/backup.h"

namespace drover {
namespace {

// The recovery may have completed in a history that the records have lost, and only the predecessor's
// replicas can tell.
bool may_have_taken_over(const VolumePass& pass, const Volume& predecessor) {
  return predecessor.recovery.status.error().code() == Reason::RECOVERY_IN_DOUBT &&
         std::ranges::none_of(predecessor.replicas(), [&pass](const record::Replica& each) {
           return each.current() && pass.world.facts_of(each.node(), each.name()) != nullptr;
         });
}

// They become orphans, which nothing deletes.
void let_go_of_restored_replicas(VolumePass& pass) {
  erase_where(*pass.volume.status.mutable_replicas(), [&pass](const record::Replica& each) {
    const v1::ReplicaFacts* facts = pass.world.facts_of(each.node(), each.name());
    return !pass.world.is_ready(each.node()) || (facts != nullptr && facts->cloned());
  });
}

void go_if_unwanted(VolumePass& pass) {
  const Volume* predecessor = find_in(pass.world.records.volumes, pass.volume.predecessor_id());
  const bool is_its_own =
      predecessor != nullptr && predecessor->recovery.spec.successor_id() == pass.volume.id;
  if (is_its_own && !predecessor->is_deleting() && is_recovering(*predecessor)) return;
  if (is_its_own && may_have_taken_over(pass, *predecessor)) let_go_of_restored_replicas(pass);
  pass.volume.status.set_abandoned(true);
}

// It is how users reach the content that the volume had last.
Snapshot snapshot_of_last_content(const VolumePass& pass) {
  Snapshot snapshot;
  snapshot.spec.set_name(snapshot_before_recovery(pass.volume.id));
  *snapshot.spec.mutable_created() = pass.now();
  snapshot.status.set_inherited(true);
  return snapshot;
}

// Its successor may have been recovered in turn, so it is the volume with the name that counts.
bool is_fallback(const VolumePass& pass) {
  const Volume* live = pass.world.records.volume_named(pass.volume.name());
  return live != nullptr && !live->is_deleting() && live->status.has_origin() &&
         std::ranges::count(live->status.former_ids(), pass.volume.id) > 0;
}

// It is not abandoned meanwhile, so its replicas and its head stay also if the snapshot cannot be taken.
void keep_as_fallback(VolumePass& pass) {
  Volume& volume = pass.volume;
  Snapshot* snapshot = find_by(volume.snapshots, snapshot_before_recovery(volume.id), &Snapshot::name);
  if (snapshot == nullptr || snapshot->is_deleting() || !is_fallback(pass)) {
    if (snapshot != nullptr) enter(snapshot->status, SnapshotPhase::DELETING);
    return volume.status.set_abandoned(true);
  }
  retire(pass);
  pass.explain(because(Reason::KEPT_AS_FALLBACK, snapshot->name()));
  if (snapshot->phase() == SnapshotPhase::FAILED && pass.has_usable_replica() &&
      pass.has_passed(snapshot->spec.created(), kTimeout))
    *snapshot = snapshot_of_last_content(pass);
}

void follow_predecessor(VolumePass& pass) {
  Volume& volume = pass.volume;
  const Volume* predecessor = find_in(pass.world.records.volumes, volume.recovery.status.predecessor_id());
  if (predecessor == nullptr || predecessor->is_deleting())
    return volume.recovery.status.clear_predecessor_id();
  const record::Origin& origin = volume.status.origin();
  if (origin.trouble().empty()) return;
  pass.explain(because(Reason::FETCH_FAILING_WITH_FALLBACK, text_of(origin), origin.trouble(),
                       DataSource{volume.name(), snapshot_before_recovery(predecessor->id)}.text()));
}

// Only its content was to be replaced.
void keep_snapshots(Volume& volume) {
  for (Snapshot& snapshot : volume.snapshots) {
    const bool is_a_backups = is_restore(volume) && snapshot.name() == volume.clone.spec.snapshot();
    if (!is_a_backups && !snapshot.spec.keep() && snapshot.spec.owner().empty() &&
        snapshot.phase() == SnapshotPhase::READY)
      snapshot.status.set_inherited(true);
  }
}

Volume hand_over(VolumePass& pass, Volume successor) {
  Volume& volume = pass.volume;
  successor.status.set_hidden(false);
  successor.status.set_took_over(true);
  *successor.status.mutable_former_ids() = volume.status.former_ids();
  successor.status.add_former_ids(volume.id);
  Recovery& recovery = successor.recovery = std::exchange(volume.recovery, {});
  recovery.end(OperationPhase::COMPLETED);
  recovery.status.set_progress(100);
  volume.status.set_hidden(true);
  volume.status.set_successor_id(successor.id);
  keep_snapshots(volume);
  if (successor.status.has_origin() && pass.has_content()) {
    recovery.status.set_predecessor_id(volume.id);
    const Snapshot last = snapshot_of_last_content(pass);
    // An older record may find one from the recovery that it has forgotten.
    if (find_snapshot(volume, last.name()) == nullptr) volume.snapshots.push_back(last);
  } else {
    volume.status.set_abandoned(true);
  }
  return successor;
}

}  // namespace

std::optional<Volume> decide_recovery(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (!volume.predecessor_id().empty()) go_if_unwanted(pass);
  if (!volume.status.successor_id().empty() && !volume.is_deleting()) keep_as_fallback(pass);
  if (!volume.recovery.status.predecessor_id().empty()) follow_predecessor(pass);
  snapshot_for_healing(pass);
  if (!is_recovering(volume) || volume.is_deleting()) return std::nullopt;
  Recovery& recovery = volume.recovery;
  const Volume* successor = find_in(pass.world.records.volumes, recovery.spec.successor_id());
  if (successor != nullptr && !lacks_content(*successor)) return hand_over(pass, *successor);
  if (successor == nullptr || !is_cloning(*successor)) {
    recovery.end(OperationPhase::FAILED,
                 successor == nullptr ? because(Reason::SUCCESSOR_GONE) : successor->clone.status.error());
    return std::nullopt;
  }
  const record::CloneStatus& clone = successor->clone.status;
  recovery.status.set_progress(clone.progress());
  pass.explain(
      because(Reason::RECOVERING, recovery.spec.backup(),
              clone.phase() == ClonePhase::BACKING_OFF ? clone.error() : successor->status.reason()));
  pass.wake_in(kProgressInterval);
  return std::nullopt;
}

}  // namespace drover
