#include "manager/reconcile/catch_up.h"

#include "manager/messages/backups.h"
#include "manager/model/generations.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

using Standing = Sighting::Standing;

constexpr std::string_view kCsiTicketPrefix = "csi-";

// What has been set aside, or was let go long before, stays out.
bool is_eligible(const v1::Bookkeeping& internal, const Sighting& seen) {
  const std::uint64_t generation = generation_of(seen.facts->epoch());
  if (seen.standing == Standing::kUnknown) return generation == 0 || is_caught_up_with(internal, generation);
  return seen.standing == Standing::kListed || (seen.standing == Standing::kLeftover && seen.facts->cloned());
}

// Before the volume's generation is raised, since that is where the lost history begins.
void extend_lost_history(VolumePass& pass, std::uint64_t first, std::uint64_t last) {
  v1::Bookkeeping& internal = pass.internal_status();
  const std::uint64_t from = std::min(first, internal.generation());
  internal.set_caught_up_from(
      internal.caught_up_generation() < from ? from : std::min(from, internal.caught_up_from()));
  internal.set_caught_up_generation(std::max(internal.caught_up_generation(), last));
  raise_generation(pass.volume, last);
}

const v1::ReplicaFacts* newest_in(const Sightings& sightings) {
  std::vector<const v1::ReplicaFacts*> facts;
  facts.reserve(sightings.size());
  for (const Sighting& seen : sightings) facts.push_back(seen.facts);
  return newest_of(facts);
}

v1::Replica& take_in(VolumePass& pass, const Part& part) {
  erase_where(*pass.internal_status().mutable_leftovers(), is_part(part));
  erase_where(*pass.internal_status().mutable_conflicts(), is_part(part));
  auto& replicas = *pass.volume.mutable_replicas();
  if (const auto listed = std::ranges::find_if(replicas, is_part(part)); listed != replicas.end())
    return *listed;
  v1::Replica& replica = *replicas.Add();
  replica.set_node(part.node);
  replica.set_name(part.name);
  return replica;
}

void follow_replicas(VolumePass& pass, const Sightings& sightings, const v1::ReplicaFacts& newest) {
  v1::Bookkeeping& internal = pass.internal_status();
  for (const Sighting& seen : sightings) {
    // An earlier attempt at a clone had another volume id.
    const bool is_same_volume = seen.facts->volume_id() == newest.volume_id();
    const bool is_blank = seen.facts->volume_id().empty() && !seen.facts->cloned();
    if (!is_same_volume && !is_blank) continue;
    v1::Replica& replica = take_in(pass, seen.part);
    replica.set_joined(replica.joined() || is_same_volume);
    replica.set_removing(false);
    replica.clear_rebuild();
  }
  internal.set_epoch(std::max(internal.epoch(), newest.members_epoch()));
  pass.volume.set_current_size(std::max(pass.volume.current_size(), newest.size()));
  pass.volume.set_size(std::max(pass.volume.size(), newest.size()));
  if (pass.volume.has_origin() || newest.base_snapshot_id().empty()) return;
  if (const auto origin = find_origin(pass.world.records, newest.base_snapshot_id()))
    *pass.volume.mutable_origin() = *origin;
}

// By the rule of the controller's election: the newest record's members, if most of them are reachable.
// Otherwise a newer one may exist, and only a salvage goes on.
void mark_current_replicas(VolumePass& pass, const Sightings& sightings) {
  const v1::ReplicaFacts* newest = newest_in(sightings);
  const auto is_member = [newest](const v1::ReplicaFacts& facts) {
    return newest->members().empty() || std::ranges::count(newest->members(), facts.replica_id()) > 0;
  };
  const auto available =
      std::ranges::count_if(sightings, [&](const Sighting& each) { return is_member(*each.facts); });
  // Replicas that have never served have no record of members.
  const int members =
      newest == nullptr || newest->members().empty() ? pass.volume.replicas_size() : newest->members_size();
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    // What the record says of an absent one is needed to judge it when it returns.
    if (!pass.world.is_ready(replica.node())) continue;
    const v1::ReplicaFacts* facts = pass.world.facts_of(replica.node(), replica.name());
    const bool is_sighted = find_by(sightings, facts, &Sighting::facts) != nullptr;
    // Where an agent of the first release tells nothing, the election has to decide.
    replica.set_current(is_sighted ? facts->whole() && is_member(*facts) && 2 * available > members
                                   : replica.joined() && !pass.is_missing(replica));
  }
}

// A guest may be using the latest, so it becomes the volume's controller instead of being replaced.
void follow_controllers(VolumePass& pass) {
  std::map<std::uint64_t, Part> strays;
  for (const Part& part : pass.own_parts()) {
    const std::optional<PartName> name = parse_part_name(part.name);
    if (name && name->kind == kControllerPart && pass.world.process(part.node, part.name) != nullptr &&
        !is_part(part)(pass.volume.engine()) &&
        std::ranges::none_of(pass.internal_status().leftovers(), is_part(part)))
      strays[name->number] = part;
  }
  if (!strays.empty() && strays.rbegin()->first > pass.internal_status().generation())
    extend_lost_history(pass, pass.internal_status().generation(), strays.rbegin()->first);
  const std::uint64_t latest = pass.internal_status().generation();
  if (const auto own = parse_part_name(pass.volume.engine().name()); own && own->number < latest)
    pass.drop_engine();
  for (const auto& [generation, part] : strays) {
    const v1::ProcessInfo& process = *pass.world.process(part.node, part.name);
    if (generation < latest || pass.volume.has_engine() || process.state() != v1::ProcessInfo::RUNNING) {
      pass.stop_controller(part);
      continue;
    }
    v1::Engine& engine = *pass.volume.mutable_engine();
    engine.set_name(part.name);
    engine.set_node(part.node);
    engine.set_address(process.address());
    engine.set_pid(process.pid());
    *engine.mutable_troubled_since() = pass.now();
    pass.internal_status().set_last_node(part.node);
    if (const auto address = parse_host_port(process.address()))
      pass.internal_status().set_last_port(address->port);
  }
}

void match_listed_addresses(VolumePass& pass) {
  for (v1::Replica& replica : *pass.volume.mutable_replicas()) {
    const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
    const std::string& address = pass.is_running(replica) ? process->address() : replica.address();
    if (find_by(pass.report->info().replicas(), "tcp://" + address, &v1::ReplicaState::address) != nullptr)
      replica.set_listed_address(address);
  }
}

// Whoever is being served had a ticket.
void match_tickets(VolumePass& pass) {
  const auto& clients = pass.report->info().clients();
  auto& tickets = *pass.volume.mutable_tickets();
  erase_where(tickets, [&clients](const v1::Ticket& each) {
    return each.type() == word::kCsi && std::ranges::count(clients, each.id()) == 0;
  });
  for (const std::string& client : clients) {
    if (find_ticket(pass.volume, client) != nullptr) continue;
    v1::Ticket& ticket = *tickets.Add();
    ticket.set_id(client);
    ticket.set_type(word::kCsi);
    ticket.set_client(client.starts_with(kCsiTicketPrefix) ? client.substr(kCsiTicketPrefix.size()) : client);
    ticket.set_shared(clients.size() > 1);
  }
  if (std::ranges::none_of(tickets, needs_endpoint)) {
    v1::Ticket& ticket = *tickets.Add();
    ticket.set_id(word::kUser);
    ticket.set_type(word::kUser);
  }
  for (v1::Ticket& ticket : tickets) {
    if (ticket.node() != pass.volume.engine().node()) ticket.clear_node();
  }
}

}  // namespace

void mark_outdated(VolumePass& pass) {
  pass.internal_status().set_outdated(true);
  pass.volume.set_formatting(false);
  pass.internal_status().set_initialized(true);
  pass.internal_status().set_settled(false);
}

void take_lost_history(VolumePass& pass, const Sightings& ahead) {
  const v1::ReplicaFacts& newest = *newest_in(ahead);
  // An adoption begins as outdated, with the count that was asked for.
  if (!pass.internal_status().outdated() &&
      std::cmp_greater(newest.members_size(), pass.volume.number_of_replicas()))
    pass.volume.set_number_of_replicas(newest.members_size());
  mark_outdated(pass);
  for (const Sighting& seen : ahead) {
    const std::uint64_t generation = generation_of(seen.facts->epoch());
    extend_lost_history(pass, generation, generation);
    if (seen.standing == Standing::kConflict) take_in(pass, seen.part);
  }
}

void catch_up(VolumePass& pass, Sightings sightings) {
  std::erase_if(sightings,
                [&pass](const Sighting& each) { return !is_eligible(pass.internal_status(), each); });
  // A clone that has completed outranks any later attempt at it.
  const auto is_cloned = [](const Sighting& each) { return each.facts->cloned(); };
  if (lacks_content(pass.volume) && std::ranges::any_of(sightings, is_cloned))
    std::erase_if(sightings, std::not_fn(is_cloned));
  if (const v1::ReplicaFacts* newest = newest_in(sightings)) follow_replicas(pass, sightings, *newest);
  follow_controllers(pass);
  if (lacks_content(pass.volume)) resolve_outdated_clone(pass);
  if (lacks_content(pass.volume)) return;
  pass.internal_status().set_rebuild_deferred(false);
  if (pass.report == nullptr) return mark_current_replicas(pass, sightings);
  match_listed_addresses(pass);
  if (!pass.report->info().endpoint().empty() && !pass.volume.deleting()) match_tickets(pass);
  pass.internal_status().set_outdated(false);
}

void take_back_stale_replicas(VolumePass& pass, const Sightings& sightings) {
  const Sighting* current = find_by(sightings, true, &Sighting::is_current);
  if (current == nullptr || !pass.has_content()) return;
  for (const Sighting& seen : sightings) {
    if (seen.standing == Standing::kUnknown &&
        is_caught_up_with(pass.internal_status(), generation_of(seen.facts->epoch())) &&
        seen.facts->volume_id() == current->facts->volume_id())
      take_in(pass, seen.part).set_joined(true);
  }
}

std::optional<v1::Origin> find_origin(const Records& records, const std::string& snapshot_id) {
  v1::Origin origin;
  for (const auto& [id, backup] : records.backups) {
    if (snapshot_id != text_of(*backup) + "/" + backup->checksum()) continue;
    origin.set_volume(backup->volume());
    origin.set_backup_id(id);
    origin.set_backup(backup->name());
    return origin;
  }
  for (const auto& [id, volume] : records.volumes) {
    const v1::Snapshot* snapshot = find_by(volume->snapshots(), snapshot_id, &v1::Snapshot::id);
    if (snapshot == nullptr) continue;
    origin.set_volume_id(id);
    origin.set_volume(volume->name());
    origin.set_snapshot(snapshot->name());
    return origin;
  }
  return std::nullopt;
}

}  // namespace drover
