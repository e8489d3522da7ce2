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

bool awaits_first_reports(Pass& pass) {
  const World& world = pass.world;
  if (world.now >= world.started + kFirstReportTimeout) return false;
  for (const auto& [name, node] : world.records.nodes)
    pass.awaits_nodes |= world.liveness(name) == Liveness::kSilent;
  return pass.awaits_nodes;
}

// The record's own side has nothing that taking the other could cost.
bool has_nothing_to_lose(const Pass& pass, const Sightings& sightings) {
  if (pass.volume.deleting() && pass.volume.replicas().empty()) return false;
  if (!pass.has_content()) return true;
  if (pass.volume.bookkeeping().has_salvage_requested())
    return std::ranges::none_of(sightings, &Sighting::is_current);
  return std::ranges::none_of(pass.volume.replicas(), [&pass](const v1::Replica& each) {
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

// It becomes an orphan, which nothing overwrites or deletes.
void set_aside(Pass& pass, const Sighting& seen) {
  erase_where(*pass.volume.mutable_replicas(), is_part(seen.part));
  erase_where(*pass.books().mutable_leftovers(), is_part(seen.part));
  v1::Conflict& conflict = *pass.books().add_conflicts();
  conflict.set_node(seen.part.node);
  conflict.set_name(seen.part.name);
  // To cut off a guest would not undo what it has written.
  conflict.set_acknowledged(!pass.volume.endpoint().empty() || pass.volume.deleting());
  if (!conflict.acknowledged()) pass.drop_engine();
  // Its branch's controller may still run, and no new one must get that name.
  raise_generation(pass.volume, generation_of(seen.facts->epoch()));
}

void judge(Pass& pass, const Sightings& sightings) {
  if (continues_record(sightings) || has_nothing_to_lose(pass, sightings))
    return begin_catch_up(pass, sightings);
  if (awaits_first_reports(pass)) return;
  for (const Sighting& seen : sightings) {
    if (seen.is_ahead && seen.standing != Standing::kConflict) set_aside(pass, seen);
  }
  if (!pass.books().has_salvage_requested()) return;
  for (v1::Conflict& conflict : *pass.books().mutable_conflicts()) conflict.set_acknowledged(true);
}

// A later controller would have had to use one of them.
bool is_confirmed_by_replicas(const Pass& pass) {
  return pass.volume.bookkeeping().settled() && !pass.had_engine &&
         std::ranges::all_of(pass.volume.replicas(), [&pass](const v1::Replica& each) {
           return !each.current() || pass.world.facts_of(each.node(), each.name()) != nullptr;
         });
}

void finish_restore(Pass& pass, const Sightings& sightings) {
  v1::Bookkeeping& books = pass.books();
  if (pass.has_content() && !is_shallow(pass.volume) && !pass.volume.replicas().empty() &&
      !is_confirmed_by_replicas(pass))
    begin_catch_up(pass, sightings);
  // What was to be discarded is judged anew: it is taken back as a stale replica, or stays as an orphan.
  erase_where(*books.mutable_leftovers(), std::not_fn(&v1::Leftover::is_controller));
  books.set_caught_up_generation(books.generation());
  books.set_restored(false);
}

void forget_resolved_conflicts(Pass& pass) {
  erase_where(*pass.books().mutable_conflicts(), [&world = pass.world](const v1::Conflict& each) {
    const v1::NodeReport* node = world.report_of(each.node());
    return node == nullptr ? !world.records.nodes.contains(each.node())
                           : !node->replicas().contains(each.name());
  });
}

// Also a blank one, or one whose agent tells nothing of it, has a name that must not be given out again.
void reserve_replica_names(Pass& pass) {
  for (const Part& part : pass.seen.parts) {
    const std::optional<PartName> name = parse_part_name(part.name);
    if (name && name->kind == kReplicaPart && name->number > pass.books().replicas_made() &&
        pass.world.is_ready(part.node) && !directory_in(*pass.world.report_of(part.node), part.name).empty())
      pass.books().set_replicas_made(static_cast<std::uint32_t>(name->number));
  }
}

}  // namespace

void observe_history(Pass& pass) {
  v1::Bookkeeping& books = pass.books();
  forget_resolved_conflicts(pass);
  if (books.restored()) books.clear_salvage_requested();
  const Sightings sightings = sight_replicas(pass);
  if (!books.outdated() && std::ranges::any_of(sightings, &Sighting::is_ahead)) judge(pass, sightings);
  const bool is_in_doubt = books.outdated() || books.restored();
  if (pass.awaits_nodes || (is_in_doubt && awaits_first_reports(pass))) return;
  review_earlier_orders(pass);
  if (books.restored()) finish_restore(pass, sightings);
  books.outdated() ? catch_up(pass, sight_replicas(pass)) : take_back_stale_replicas(pass, sightings);
  reserve_replica_names(pass);
}

bool has_open_conflict(const v1::Volume& volume) {
  return !std::ranges::all_of(volume.bookkeeping().conflicts(), &v1::Conflict::acknowledged);
}

}  // namespace drover
