// The order of a pass, and a volume's deletion.

#include "manager/model/generations.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

bool outlives_volume(const VolumePass& pass, const Snapshot& snapshot) {
  return snapshot.is_kept() || !pass.world.records.readers_of(pass.volume, snapshot.name()).empty();
}

// The head's own data is of no use to the snapshots, and a revert frees it.
void hide_behind_snapshots(VolumePass& pass) {
  Volume& volume = pass.volume;
  volume.status.set_hidden(true);
  retire(pass);
  const auto lasting = std::ranges::find_if(volume.snapshots, [&pass](const Snapshot& each) {
    return each.is_taken() && outlives_volume(pass, each);
  });
  if (!volume.status.retired() || volume.status.head_dropped() || has_pending_snapshot(volume) ||
      lasting == volume.snapshots.end())
    return;
  volume.status.set_head_dropped(true);
  volume.revert = Revert{revert_to(lasting->name(), pass.world.now)};
}

// Returns whether nothing holds on to the volume's data any more.
bool is_doomed(VolumePass& pass) {
  if (!pass.volume.is_deleting() || awaits_its_snapshots(pass)) return false;
  if (std::ranges::any_of(pass.volume.snapshots, std::bind_front(outlives_volume, std::cref(pass)))) {
    hide_behind_snapshots(pass);
    return false;
  }
  const std::vector<const Volume*> clones = pass.world.records.clones_of(pass.volume);
  if (!clones.empty()) pass.explain(because(Reason::DELETION_AWAITS_CLONE, clones.front()->name()));
  const std::vector<const Backup*> backups = pass.world.records.backups_reading(pass.volume);
  if (!backups.empty()) pass.explain(because(Reason::DELETION_AWAITS_BACKUP, backups.front()->name()));
  return clones.empty() && backups.empty();
}

void take_apart(VolumePass& pass) {
  Volume& volume = pass.volume;
  volume.attachments.clear();
  volume.snapshots.clear();
  volume.clone.status.clear_slot();
  volume.flatten = {};
  volume.scrub = {};
  volume.handover = {};
  volume.status.clear_origin();
  volume.status.set_outdated(false);
  pass.drop_controller();
  pass.discard_replicas([](const record::Replica& /*each*/) { return true; });
}

// The latest that the replica may have served in, for the order to discard it to hold.
std::uint64_t last_generation_of(const VolumePass& pass, const record::Leftover& leftover) {
  const record::VolumeStatus& status = pass.volume.status;
  const v1::ReplicaFacts* facts = pass.world.facts_of(leftover.node(), leftover.name());
  const std::uint64_t seen = facts == nullptr ? 0 : generation_of(facts->epoch());
  return std::max(expected_generation(status, leftover), is_caught_up_with(status, seen) ? seen : 0);
}

void clear_leftovers(VolumePass& pass) {
  const World& world = pass.world;
  erase_where(*pass.volume.status.mutable_leftovers(), [&](const record::Leftover& each) {
    const NodeState* node = world.state_of(each.node());
    if (node == nullptr) return !world.records.nodes.contains(each.node());
    if (each.may_arrive() && !pass.has_succeeded({StepKind::kDeleteReplica, each.name()})) return false;
    return !(*node)[each.name()].process && !(*node)[each.name()].directory;
  });
  for (const record::Leftover& each : pass.volume.status.leftovers()) {
    const v1::ProcessInfo* process = world.process(each.node(), each.name());
    const v1::ReplicaFacts* facts = world.facts_of(each.node(), each.name());
    // The next pass sets that one aside.
    const bool is_written_clone = each.unfinished_clone() && facts != nullptr && facts->written();
    if (is_written_clone || (pass.volume.status.outdated() && !each.is_controller())) continue;
    if (!world.is_ready(each.node()) || (process != nullptr && process->state() == v1::ProcessInfo::STOPPING))
      continue;
    pass.tell_agent(each.node(),
                    {process == nullptr ? StepKind::kDeleteReplica : StepKind::kStopInstance, each.name()},
                    Discard{each.name(), last_generation_of(pass, each)});
  }
}

void run_stages(VolumePass& pass, std::initializer_list<void (*)(VolumePass&)> stages) {
  for (const auto stage : stages) {
    if (!pass.awaits_nodes) stage(pass);
  }
}

// Until it is known which replicas count, nothing may be rebuilt, reverted or removed.
void run_unless_in_doubt(VolumePass& pass, std::initializer_list<void (*)(VolumePass&)> stages) {
  if (!pass.volume.status.outdated() && !has_open_conflict(pass.volume)) run_stages(pass, stages);
}

void keep_serving(VolumePass& pass) {
  if (is_shallow(pass.volume))
    return run_stages(pass, {decide_flatten, decide_handover, drive_controller, drive_flatten});
  if (awaits_adoption(pass.volume)) return drive_adoption(pass);
  run_stages(pass, {decide_snapshots, decide_clone, decide_handover});
  run_unless_in_doubt(pass, {place_replicas, decide_rebuilds, decide_flatten, decide_scrub});
  run_stages(pass, {place_holds, drive_controller, drive_replicas});
  run_unless_in_doubt(
      pass, {drive_membership, drive_snapshots, drive_clone, drive_flatten, drive_rebuilds, drive_scrub});
}

}  // namespace

Plan<Volume> reconcile_volume(const World& world, const Volume& volume, const Observation& seen) {
  VolumePass pass{world, volume, seen};
  pass.volume.status.clear_reason();
  honour_cancellation(pass.volume.recovery);
  run_stages(pass,
             {decide_adoption, observe_controller, observe_history, observe_replicas, observe_membership,
              observe_snapshots, observe_dependencies, observe_damage, lapse_claims});
  std::optional<Volume> successor = pass.awaits_nodes ? std::nullopt : decide_recovery(pass);
  const bool doomed = !pass.awaits_nodes && is_doomed(pass);
  doomed ? take_apart(pass) : keep_serving(pass);
  // Half a judgement is not stored: the next pass makes all of it from the same record.
  if (pass.awaits_nodes) return pass.wait_unchanged(volume);
  clear_leftovers(pass);
  const auto& leftovers = pass.volume.status.leftovers();
  const bool is_gone = doomed && leftovers.empty();
  if (doomed && !is_gone &&
      std::ranges::all_of(leftovers, [&world](const auto& each) { return world.is_gone(each.node()); })) {
    pass.volume.status.set_hidden(true);
    pass.explain(because(Reason::DELETION_AWAITS_NODE, leftovers[0].node()));
  }
  summarise(pass);
  Plan<Volume> plan = pass.finish(is_gone ? std::nullopt : std::optional{std::move(pass.volume)});
  plan.other = std::move(successor);
  return plan;
}

}  // namespace drover
