// Replacing a volume's content with a backup's. A hidden successor is restored beside it, and one transaction
// gives that the name. Until then nothing of the volume is touched. After a lazy recovery the volume stays,
// hidden, until the successor no longer needs the backup.

#include "manager/messages/backups.h"
#include "manager/messages/names.h"
#include "manager/reconcile/backup.h"

namespace drover {
namespace {

void go_if_unwanted(VolumePass& pass) {
  const v1::Volume* predecessor =
      find_in(pass.world.records.volumes, pass.internal_status().predecessor_id());
  if (predecessor == nullptr || predecessor->deleting() || !is_recovering(*predecessor) ||
      predecessor->recovery().successor_id() != pass.volume.id())
    pass.volume.set_deleting(true);
}

// It is how users reach the content that the volume had last.
void snapshot_head(VolumePass& pass) {
  v1::Snapshot& snapshot = *pass.volume.add_snapshots();
  snapshot.set_name(snapshot_before_recovery(pass.volume.id()));
  snapshot.set_volume(pass.volume.name());
  snapshot.set_state(word::kPending);
  snapshot.set_keep(true);
  snapshot.set_inherited(true);
  *snapshot.mutable_created() = pass.now();
}

// Its successor may have been recovered in turn, so it is the volume with the name that counts.
bool is_fallback(const VolumePass& pass) {
  const v1::Volume* live = pass.world.records.volume_named(pass.volume.name());
  return live != nullptr && !live->deleting() && live->has_origin() &&
         std::ranges::count(live->bookkeeping().former_ids(), pass.volume.id()) > 0;
}

// It is not `deleting` meanwhile, so its replicas and its head stay also if the snapshot cannot be taken.
void keep_as_fallback(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  v1::Snapshot* snapshot =
      find_by(*volume.mutable_snapshots(), snapshot_before_recovery(volume.id()), &v1::Snapshot::name);
  if (snapshot == nullptr || snapshot->state() == word::kDeleting || !is_fallback(pass)) {
    if (snapshot != nullptr) snapshot->set_state(word::kDeleting);
    return volume.set_deleting(true);
  }
  pass.explain(fmt::format("it stays, with the snapshot {}, until the recovered volume is flattened",
                           snapshot->name()));
  if (snapshot->state() != word::kFailed || !pass.has_usable_replica() ||
      !pass.has_passed(snapshot->created(), kTimeout))
    return;
  snapshot->set_state(word::kPending);
  *snapshot->mutable_created() = pass.now();
}

void follow_predecessor(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  const v1::Volume* predecessor = find_in(pass.world.records.volumes, volume.recovery().predecessor_id());
  if (predecessor == nullptr || predecessor->deleting())
    return volume.mutable_recovery()->clear_predecessor_id();
  if (volume.origin().trouble().empty()) return;
  pass.explain(
      fmt::format("the data does not come from {}: {}. The content from before the recovery is kept as {}",
                  text_of(volume.origin()), volume.origin().trouble(),
                  DataSource{volume.name(), snapshot_before_recovery(predecessor->id())}.text()));
}

v1::Volume hand_over(VolumePass& pass, v1::Volume successor) {
  v1::Volume& volume = pass.volume;
  successor.set_hidden(false);
  v1::Bookkeeping& internal = *successor.mutable_bookkeeping();
  internal.clear_predecessor_id();
  *internal.mutable_former_ids() = pass.internal_status().former_ids();
  internal.add_former_ids(volume.id());
  v1::Recovery& recovery = *successor.mutable_recovery() = volume.recovery();
  recovery.set_state(word::kCompleted);
  recovery.set_progress(100);
  volume.clear_recovery();
  volume.set_hidden(true);
  pass.internal_status().set_successor_id(successor.id());
  if (successor.has_origin() && pass.has_content()) {
    recovery.set_predecessor_id(volume.id());
    snapshot_head(pass);
  } else {
    volume.set_deleting(true);
  }
  // Only its content was to be replaced.
  for (v1::Snapshot& snapshot : *volume.mutable_snapshots()) {
    const bool is_a_backups = is_restore(volume) && snapshot.name() == volume.clone_status().snapshot();
    if (is_a_backups || snapshot.keep() || !snapshot.owner().empty() || snapshot.state() != word::kReady)
      continue;
    snapshot.set_keep(true);
    snapshot.set_inherited(true);
  }
  return successor;
}

}  // namespace

std::optional<v1::Volume> decide_recovery(VolumePass& pass) {
  if (!pass.internal_status().predecessor_id().empty()) go_if_unwanted(pass);
  if (!pass.internal_status().successor_id().empty() && !pass.volume.deleting()) keep_as_fallback(pass);
  if (!pass.volume.recovery().predecessor_id().empty()) follow_predecessor(pass);
  snapshot_for_healing(pass);
  if (!is_recovering(pass.volume) || pass.volume.deleting()) return std::nullopt;
  v1::Recovery& recovery = *pass.volume.mutable_recovery();
  const v1::Volume* successor = find_in(pass.world.records.volumes, recovery.successor_id());
  if (successor != nullptr && !lacks_content(*successor)) return hand_over(pass, *successor);
  if (successor == nullptr || !is_cloning(*successor)) {
    recovery.set_state(word::kFailed);
    recovery.set_error(successor == nullptr ? "the new volume is gone" : successor->clone_status().error());
    return std::nullopt;
  }
  const v1::CloneStatus& clone = successor->clone_status();
  const std::string& cause = clone.state() == word::kFailed ? clone.error() : successor->reason();
  recovery.set_progress(clone.progress());
  pass.explain(
      fmt::format("it is being recovered from {}{}{}", recovery.backup(), cause.empty() ? "" : ": ", cause));
  pass.wake_in(kProgressInterval);
  return std::nullopt;
}

}  // namespace drover
