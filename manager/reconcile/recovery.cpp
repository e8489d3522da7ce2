// Replacing a volume's content with a backup's. A hidden successor is restored beside it, and one transaction
// gives that the name. Until then nothing of the volume is touched.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

void go_if_unwanted(Pass& pass) {
  const v1::Volume* predecessor = find_in(pass.world.records.volumes, pass.books().predecessor_id());
  if (predecessor == nullptr || predecessor->deleting() || !is_recovering(*predecessor) ||
      predecessor->recovery().successor_id() != pass.volume.id())
    pass.volume.set_deleting(true);
}

v1::Volume hand_over(v1::Volume& volume, v1::Volume successor) {
  successor.set_hidden(false);
  successor.mutable_bookkeeping()->clear_predecessor_id();
  v1::Recovery& recovery = *successor.mutable_recovery() = volume.recovery();
  recovery.set_state(word::kCompleted);
  recovery.set_progress(100);
  volume.clear_recovery();
  volume.set_deleting(true);
  volume.set_hidden(true);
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

std::optional<v1::Volume> decide_recovery(Pass& pass) {
  if (!pass.books().predecessor_id().empty()) go_if_unwanted(pass);
  if (!is_recovering(pass.volume) || pass.volume.deleting()) return std::nullopt;
  v1::Recovery& recovery = *pass.volume.mutable_recovery();
  const v1::Volume* successor = find_in(pass.world.records.volumes, recovery.successor_id());
  if (successor != nullptr && !lacks_content(*successor)) return hand_over(pass.volume, *successor);
  if (successor == nullptr || !is_cloning(*successor)) {
    recovery.set_state(word::kFailed);
    recovery.set_error(successor == nullptr ? "the new volume is gone" : successor->clone_status().error());
    return std::nullopt;
  }
  const v1::CloneStatus& clone = successor->clone_status();
  const std::string& trouble = clone.state() == word::kFailed ? clone.error() : successor->reason();
  recovery.set_progress(clone.progress());
  pass.explain(fmt::format("it is being recovered from {}{}{}", recovery.backup(),
                           trouble.empty() ? "" : ": ", trouble));
  pass.wake_in(kProgressInterval);
  return std::nullopt;
}

}  // namespace drover
