// Whether a volume's record is older than its replicas, as after the store has been restored.
//
// A replica that is ahead of the record has taken part in a history that the record has lost. If that history
// went on from where the record ends, the record catches up. If it may have branched off earlier, both sides
// may hold writes that the other lacks (split brain), so the replica is set aside and an operator chooses.

#include "manager/model/generations.h"
#include "manager/reconcile/catch_up.h"

namespace drover {
namespace {

using Standing = Sighting::Standing;

// A node that has not answered by then is down, or only comes and goes.
constexpr Duration kFirstReportTimeout = std::chrono::seconds{15};

bool awaits_first_reports(VolumePass& pass) {
  const World& world = pass.world;
  if (world.clock->uptime() >= kFirstReportTimeout) return false;
  for (const auto& [name, node] : world.records.nodes.untracked())
    pass.awaits_nodes |= world.liveness(name) == Liveness::kSilent;
  return pass.awaits_nodes;
}

// The record's own side has nothing that taking the other could cost.
bool has_nothing_to_lose(const VolumePass& pass) {
  if (pass.volume.is_deleting() && pass.volume.replicas().empty()) return false;
  if (!pass.has_content()) return true;
  return std::ranges::none_of(pass.volume.replicas(), [&pass](const record::Replica& each) {
    return each.current() && !pass.is_missing(each) && pass.world.records.nodes.contains(each.node());
  });
}

// A replica with all the writes that the record knows of has been part of the lost history.
bool continues_record(const Sightings& sightings) {
  const auto has_served_with_current = [&sightings](const Sighting& seen) {
    return std::ranges::any_of(sightings, [&seen](const Sighting& other) {
      return other.is_current && other.facts->controller_id() == seen.facts->controller_id();
    });
  };
  return std::ranges::any_of(sightings,
                             [](const Sighting& each) { return each.is_current && each.is_ahead; }) ||
         std::ranges::all_of(sightings, [&](const Sighting& each) {
           return !each.is_ahead || has_served_with_current(each);
         });
}

// To cut off a guest would not undo what it has written.
bool needs_no_choice(const VolumePass& pass) {
  return (pass.report != nullptr && !pass.volume.status.endpoint().empty()) || pass.volume.is_deleting() ||
         !pass.volume.status.successor_id().empty();
}

void add_conflict(VolumePass& pass, const Part& part) {
  record::Conflict& conflict = *pass.volume.status.add_conflicts();
  conflict.set_node(part.node);
  conflict.set_name(part.name);
  conflict.set_acknowledged(needs_no_choice(pass));
  if (!conflict.acknowledged()) pass.drop_controller();
}

// It becomes an orphan, which nothing overwrites or deletes.
void set_aside(VolumePass& pass, const Sighting& seen) {
  erase_where(*pass.volume.status.mutable_replicas(), is_part(seen.part));
  erase_where(*pass.volume.status.mutable_leftovers(), is_part(seen.part));
  add_conflict(pass, seen.part);
  // Its branch's controller may still run, and no new one must get that name.
  note_later_generation(pass, generation_of(seen.facts->epoch()));
}

// In the lost history the volume may have been recovered, or deleted and made anew, with its snapshots kept.
void note_successors(VolumePass& pass) {
  if (pass.volume.status.hidden() || pass.volume.is_deleting()) return;
  for (const Part& part : pass.namesakes()) {
    const v1::ReplicaFacts* facts = pass.world.facts_of(part.node, part.name);
    const std::optional<PartName> name = parse_part_name(part.name);
    if (facts != nullptr && facts->cloned() && name && owner_of(pass.world.records, *name) == nullptr &&
        std::ranges::none_of(pass.volume.status.conflicts(), is_part(part)))
      add_conflict(pass, part);
  }
}

// Its own replicas can then tell nothing of a lost history, and it would be made anew and served empty.
bool is_blank_and_may_be_replaced(const VolumePass& pass) {
  const auto is_missing = std::bind_front(&VolumePass::is_missing, &pass);
  return !pass.volume.status.initialized() && !lacks_content(pass.volume) && !awaits_adoption(pass.volume) &&
         (pass.volume.status.restored() || std::ranges::any_of(pass.volume.replicas(), is_missing));
}

// The lost history begins with the record's last controller, so a replica from before that is of another
// branch.
bool is_of_earlier_branch(const VolumePass& pass, const Sighting& seen) {
  return pass.has_content() && !seen.is_current &&
         generation_of(seen.facts->epoch()) < pass.volume.status.generation();
}

void judge(VolumePass& pass, const Sightings& sightings) {
  const bool is_continued = continues_record(sightings) || has_nothing_to_lose(pass);
  const auto is_of_lost_history = [&](const Sighting& seen) {
    return seen.is_ahead && is_continued &&
           (seen.standing == Standing::kConflict || !is_of_earlier_branch(pass, seen));
  };
  Sightings lost_history;
  Sightings branched;
  for (const Sighting& seen : sightings) {
    if (is_of_lost_history(seen)) {
      lost_history.push_back(seen);
    } else if (seen.is_ahead && seen.standing != Standing::kConflict) {
      branched.push_back(seen);
    }
  }
  if (!lost_history.empty()) {
    if (!pass.volume.status.outdated()) note_successors(pass);
    take_lost_history(pass, lost_history);
  }
  for (const Sighting& seen : branched) set_aside(pass, seen);
}

// A later controller would have had to use one of them.
bool is_confirmed_by_replicas(const VolumePass& pass) {
  return pass.volume.status.settled() && !pass.had_controller &&
         std::ranges::all_of(pass.volume.replicas(), [&pass](const record::Replica& each) {
           return !each.current() || pass.world.facts_of(each.node(), each.name()) != nullptr;
         });
}

// A volume that had never been attached may have been since.
bool needs_confirmation(const VolumePass& pass) {
  const auto& replicas = pass.volume.replicas();
  if (lacks_content(pass.volume) || awaits_adoption(pass.volume) || replicas.empty()) return false;
  if (pass.has_content()) return !is_confirmed_by_replicas(pass);
  return std::ranges::any_of(
      replicas, [&pass](const record::Replica& each) { return !pass.world.is_ready(each.node()); });
}

// Each is deleted again only once the volume is whole without it. Those of a deleted volume stay as orphans.
void cancel_discards(VolumePass& pass) {
  erase_where(*pass.volume.status.mutable_leftovers(), [&pass](const record::Leftover& each) {
    if (each.is_controller() || each.unfinished_clone()) return false;
    if (pass.volume.is_deleting() || !pass.has_content()) return true;
    record::Replica& replica = *pass.volume.status.add_replicas();
    replica.set_name(each.name());
    replica.set_node(each.node());
    // Its node will tell the path, or that it is missing. Without any it would be made anew.
    replica.set_directory(each.name());
    replica.set_generation(expected_generation(pass.volume.status, each));
    replica.set_joined(replica.generation() > 0);
    return true;
  });
}

void finish_restore(VolumePass& pass) {
  if (needs_confirmation(pass)) mark_outdated(pass);
  cancel_discards(pass);
  pass.volume.spec.set_formatting(false);
  pass.volume.status.set_restored(false);
}

void forget_resolved_conflicts(VolumePass& pass) {
  erase_where(*pass.volume.status.mutable_conflicts(), [&world = pass.world](const record::Conflict& each) {
    const NodeState* node = world.state_of(each.node());
    return node == nullptr ? !world.records.nodes.contains(each.node()) : !(*node)[each.name()].directory;
  });
}

// Also a blank one, or one whose agent tells nothing of it, has a name that must not be given out again.
void reserve_replica_names(VolumePass& pass) {
  for (const Part& part : pass.own_parts()) {
    const std::optional<PartName> name = parse_part_name(part.name);
    if (name && name->kind == kReplicaPart && name->number > pass.volume.status.replicas_made() &&
        pass.world.is_ready(part.node) && !pass.world.state_of(part.node)->directory_of(part.name).empty())
      pass.volume.status.set_replicas_made(static_cast<std::uint32_t>(name->number));
  }
}

// The order to start one may arrive after the record has given it up.
void stop_stray_controllers(VolumePass& pass) {
  const record::VolumeStatus& status = pass.volume.status;
  for (const Part& part : pass.own_parts()) {
    const std::optional<PartName> name = parse_part_name(part.name);
    if (name && name->kind == kControllerPart && name->number <= status.generation() &&
        pass.world.process(part.node, part.name) != nullptr &&
        !is_part(part)(pass.volume.status.controller()) &&
        std::ranges::none_of(status.leftovers(), is_part(part)))
      pass.stop_controller(part);
  }
}

}  // namespace

void observe_history(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  forget_resolved_conflicts(pass);
  if (status.restored()) pass.end_salvage(because(Reason::CANCELLED));
  for (record::Conflict& conflict : *status.mutable_conflicts())
    conflict.set_acknowledged(conflict.acknowledged() || is_salvaging(pass.volume) || needs_no_choice(pass));
  // A deleted volume keeps it for awaits_its_snapshots().
  if (is_salvaging(pass.volume) || (needs_no_choice(pass) && !pass.volume.is_deleting()))
    status.set_found_retired(false);
  const Sightings sightings = sight_replicas(pass);
  const bool is_behind = std::ranges::any_of(sightings, &Sighting::is_ahead);
  const bool may_be_replaced = is_blank_and_may_be_replaced(pass);
  if ((is_behind || may_be_replaced || status.outdated() || status.restored()) && awaits_first_reports(pass))
    return;
  if (may_be_replaced && !is_behind) note_successors(pass);
  if (is_behind) judge(pass, sightings);
  review_earlier_orders(pass);
  if (status.restored()) finish_restore(pass);
  status.outdated() ? catch_up(pass, sight_replicas(pass)) : take_back_stale_replicas(pass, sightings);
  reserve_replica_names(pass);
  if (!status.outdated() && status.conflicts().empty()) stop_stray_controllers(pass);
}

bool has_open_conflict(const Volume& volume) {
  return (volume.status.found_retired() && !volume.is_deleting()) ||
         !std::ranges::all_of(volume.status.conflicts(), &record::Conflict::acknowledged);
}

}  // namespace drover
