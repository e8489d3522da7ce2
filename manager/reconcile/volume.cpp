// The order of a pass, a volume's deletion, and the summary that users read.

#include "manager/model/generations.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

bool outlives_volume(const VolumePass& pass, const v1::Snapshot& snapshot) {
  return is_kept(snapshot) || !pass.world.records.readers_of(pass.volume, snapshot.name()).empty();
}

// The head's own data is of no use to the snapshots, and a revert frees it.
void hide_behind_snapshots(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  volume.set_hidden(true);
  const auto lasting = std::ranges::find_if(volume.snapshots(), [&pass](const v1::Snapshot& each) {
    return is_taken(each) && outlives_volume(pass, each);
  });
  if (volume.bookkeeping().head_dropped() || has_pending_snapshot(volume) ||
      lasting == volume.snapshots().end())
    return;
  pass.internal_status().set_head_dropped(true);
  request_revert(volume, lasting->name(), pass.world.now);
}

// Returns whether nothing holds on to the volume's data any more.
bool is_doomed(VolumePass& pass) {
  if (!pass.volume.deleting()) return false;
  if (std::ranges::any_of(pass.volume.snapshots(), std::bind_front(outlives_volume, std::cref(pass)))) {
    hide_behind_snapshots(pass);
    return false;
  }
  const std::vector<const v1::Volume*> clones = pass.world.records.clones_of(pass.volume);
  if (!clones.empty()) pass.explain("it is deleted once the clone " + clones.front()->name() + " has ended");
  const std::vector<const v1::Backup*> backups = pass.world.records.backups_reading(pass.volume);
  if (!backups.empty())
    pass.explain("it is deleted once the backup " + backups.front()->name() + " has ended");
  return clones.empty() && backups.empty();
}

void take_apart(VolumePass& pass) {
  pass.volume.clear_tickets();
  pass.volume.clear_snapshots();
  pass.volume.mutable_clone_status()->clear_turn();
  pass.volume.clear_origin();
  pass.volume.clear_flatten();
  pass.volume.clear_scrub();
  pass.internal_status().set_outdated(false);
  pass.drop_engine();
  pass.discard_replicas([](const v1::Replica& /*each*/) { return true; });
}

// The latest that the replica may have served in, for the order to discard it to hold.
std::uint64_t last_generation_of(const VolumePass& pass, const v1::Leftover& leftover) {
  const v1::Bookkeeping& internal = pass.volume.bookkeeping();
  const v1::ReplicaFacts* facts = pass.world.facts_of(leftover.node(), leftover.name());
  const std::uint64_t seen = facts == nullptr ? 0 : generation_of(facts->epoch());
  return std::max(expected_generation(internal, leftover), is_caught_up_with(internal, seen) ? seen : 0);
}

void clear_leftovers(VolumePass& pass) {
  const World& world = pass.world;
  erase_where(*pass.internal_status().mutable_leftovers(), [&world](const v1::Leftover& each) {
    const NodeState* node = world.state_of(each.node());
    if (node == nullptr) return !world.records.nodes.contains(each.node());
    return !(*node)[each.name()].process && !(*node)[each.name()].directory;
  });
  for (const v1::Leftover& each : pass.internal_status().leftovers()) {
    const v1::ProcessInfo* process = world.process(each.node(), each.name());
    const v1::ReplicaFacts* facts = world.facts_of(each.node(), each.name());
    // The next pass sets that one aside.
    const bool is_written_clone = each.unfinished_clone() && facts != nullptr && facts->written();
    if (is_written_clone || (pass.internal_status().outdated() && !each.is_controller())) continue;
    if (!world.is_ready(each.node()) || (process != nullptr && process->state() == v1::ProcessInfo::STOPPING))
      continue;
    pass.tell_agent(each.node(),
                    {process == nullptr ? StepKind::kDeleteReplica : StepKind::kStopInstance, each.name()},
                    Discard{each.name(), last_generation_of(pass, each)});
  }
}

const char* state_of(const VolumePass& pass) {
  const v1::Volume& volume = pass.volume;
  if (volume.deleting()) return word::kDeleting;
  if (pass.is_wanted()) {
    const bool wants_endpoint = std::ranges::any_of(volume.tickets(), needs_endpoint);
    if (!volume.endpoint().empty()) return wants_endpoint ? word::kAttached : word::kDetaching;
    return wants_endpoint || volume.engine().address().empty() ? word::kAttaching : word::kAttached;
  }
  const bool has_processes = std::ranges::any_of(volume.replicas(), [&pass](const v1::Replica& each) {
    return pass.world.process(each.node(), each.name()) != nullptr;
  });
  return volume.has_engine() || pass.has_departing_engine() || has_processes ? word::kDetaching
                                                                             : word::kDetached;
}

bool is_faulted(const VolumePass& pass) {
  if (pass.report != nullptr) return !pass.is_serving();
  return !pass.has_usable_replica() || has_open_conflict(pass.volume) ||
         (pass.is_wanted() && pass.volume.bookkeeping().engine_setback().count() > 1);
}

// Its controller has died or does not answer, so its I/O has stopped until another serves.
bool is_interrupted(const VolumePass& pass) {
  const bool is_silent = pass.volume.has_engine() && pass.seen.engine && !*pass.seen.engine;
  return pass.is_wanted() && (pass.volume.bookkeeping().engine_lost() || is_silent);
}

// Reads of the blocks that a lazy clone has not fetched yet fail.
bool lacks_source(const VolumePass& pass) {
  const v1::Volume* origin = find_in(pass.world.records.volumes, pass.volume.origin().volume_id());
  return !pass.volume.origin().trouble().empty() ||
         (origin != nullptr && origin->robustness() == word::kFaulted && origin_replicas(pass).empty());
}

// A reader needs only one replica, and no controller.
std::string robustness_of_shallow(const VolumePass& pass) {
  const v1::Volume* origin = find_in(pass.world.records.volumes, pass.volume.origin().volume_id());
  if (origin == nullptr) return word::kUnknown;
  if (!pass.volume.origin().trouble().empty()) return word::kFaulted;
  if (is_interrupted(pass) && origin->robustness() != word::kFaulted) return word::kDegraded;
  return origin->robustness() == word::kFaulted && !origin_replicas(pass).empty() ? word::kDegraded
                                                                                  : origin->robustness();
}

const char* stage_of(const v1::Volume& volume) {
  if (lacks_content(volume)) return is_cloning(volume) ? word::kCloning : "";
  return relies_on_source(volume) ? word::kMetadataInstalled : word::kCloned;
}

std::string robustness_of(const VolumePass& pass) {
  const v1::Volume& volume = pass.volume;
  if (is_shallow(volume)) return robustness_of_shallow(pass);
  if (volume.adoption().state() == word::kPending && !pass.world.is_gone(volume.adoption().node()))
    return word::kUnknown;
  if (lacks_content(volume)) return is_cloning(volume) || volume.deleting() ? word::kUnknown : word::kFaulted;
  if (is_faulted(pass)) return word::kFaulted;
  if (is_interrupted(pass) || lacks_source(pass)) return word::kDegraded;
  const auto usable = std::ranges::count_if(volume.replicas(), is_usable);
  return usable < volume.number_of_replicas() || !volume.damage().empty() ? word::kDegraded : word::kHealthy;
}

const char* mode_of(const VolumePass& pass, const v1::Replica& replica) {
  if (replica.rebuild().running()) return "WO";
  if (replica.has_failed_at() || (pass.report != nullptr && !pass.is_serving())) return "ERR";
  return replica.current() && !lacks_content(pass.volume) ? "RW" : "WO";
}

void summarise(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  collect_warnings(pass);
  // It matters more than that no node fits another replica.
  if (pass.has_content() && !is_shallow(volume) && !volume.deleting() && !volume.has_engine() &&
      !pass.has_usable_replica()) {
    volume.clear_reason();
    pass.explain(why_none_serves(pass));
  }
  if (const std::string failure = pass.first_failure(); !failure.empty()) {
    volume.clear_reason();
    pass.explain(failure);
  }
  // Each conflict has a warning, in their order.
  const auto& conflicts = volume.bookkeeping().conflicts();
  if (const auto open = std::ranges::find(conflicts, false, &v1::Conflict::acknowledged);
      open != conflicts.end())
    volume.set_reason(volume.warnings(static_cast<int>(open - conflicts.begin())));
  for (v1::Replica& replica : *volume.mutable_replicas()) {
    replica.set_mode(mode_of(pass, replica));
    if (!replica.reason().empty())
      pass.explain(fmt::format("the replica on {}: {}", replica.node(), replica.reason()));
  }
  if (lacks_source(pass)) pass.explain(fmt::format("its source {} cannot be read", text_of(volume.origin())));
  if (volume.bookkeeping().rebuild_deferred())
    pass.explain("its other replicas are rebuilt on the first attach");
  if (volume.hidden() && std::ranges::any_of(volume.snapshots(), is_kept))
    pass.explain("it stays for its kept snapshots");
  if (const auto readers =
          volume.hidden() ? pass.world.records.readers_of(volume) : std::vector<const v1::Volume*>{};
      !readers.empty())
    pass.explain("it stays while " + readers.front()->name() + " reads from it");
  if (!volume.data_source().empty() && !volume.deleting())
    volume.mutable_clone_status()->set_stage(stage_of(volume));
  if (is_cloning(volume)) volume.mutable_clone_status()->set_reason(volume.reason());
  volume.set_state(state_of(pass));
  volume.set_robustness(robustness_of(pass));
}

void run_stages(VolumePass& pass, std::initializer_list<void (*)(VolumePass&)> stages) {
  for (const auto stage : stages) {
    if (!pass.awaits_nodes) stage(pass);
  }
}

// Until it is known which replicas count, nothing may be rebuilt, reverted or removed.
void run_unless_in_doubt(VolumePass& pass, std::initializer_list<void (*)(VolumePass&)> stages) {
  if (!pass.internal_status().outdated() && !has_open_conflict(pass.volume)) run_stages(pass, stages);
}

void keep_serving(VolumePass& pass) {
  if (is_shallow(pass.volume)) return run_stages(pass, {decide_flatten, drive_engine, drive_flatten});
  if (awaits_adoption(pass.volume)) return drive_adoption(pass);
  run_stages(pass, {decide_snapshots, decide_clone});
  run_unless_in_doubt(pass, {place_replicas, decide_rebuilds, decide_flatten, decide_scrub});
  run_stages(pass, {issue_tickets, drive_engine, drive_replicas});
  run_unless_in_doubt(
      pass, {drive_membership, drive_snapshots, drive_clone, drive_flatten, drive_rebuilds, drive_scrub});
}

}  // namespace

Plan<v1::Volume> reconcile_volume(const World& world, const v1::Volume& volume, const Observation& seen) {
  VolumePass pass{world, volume, seen};
  pass.volume.clear_reason();
  pass.volume.mutable_clone_status()->clear_reason();
  run_stages(pass, {decide_adoption, observe_engine, observe_history, observe_replicas, observe_membership,
                    observe_snapshots, observe_dependencies, observe_damage, lapse_tickets});

  std::optional<v1::Volume> successor = pass.awaits_nodes ? std::nullopt : decide_recovery(pass);
  const bool doomed = !pass.awaits_nodes && is_doomed(pass);
  doomed ? take_apart(pass) : keep_serving(pass);
  // Half a judgement is not stored: the next pass makes all of it from the same record.
  if (pass.awaits_nodes) return pass.wait_unchanged(volume);
  clear_leftovers(pass);

  const auto& leftovers = pass.internal_status().leftovers();
  const bool is_gone = doomed && leftovers.empty();
  if (doomed && !is_gone &&
      std::ranges::all_of(leftovers, [&world](const auto& each) { return world.is_gone(each.node()); })) {
    pass.volume.set_hidden(true);
    pass.explain("its files go when " + leftovers[0].node() + " is back");
  }
  summarise(pass);
  Plan<v1::Volume> plan = pass.finish(is_gone ? std::nullopt : std::optional{std::move(pass.volume)});
  plan.other = std::move(successor);
  return plan;
}

}  // namespace drover
