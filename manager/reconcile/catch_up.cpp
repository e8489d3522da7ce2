#include "manager/reconcile/catch_up.h"

#include "manager/model/backup.h"
#include "manager/model/cluster_version.h"
#include "manager/model/generations.h"
#include "sparse/net/address.h"

namespace drover {
namespace {

using Standing = Sighting::Standing;

// What has been set aside, or was let go long before, stays out.
bool is_eligible(const record::VolumeStatus& status, const Sighting& seen) {
  const std::uint64_t generation = generation_of(seen.facts->epoch());
  if (seen.standing == Standing::kUnknown) return generation == 0 || is_caught_up_with(status, generation);
  return seen.standing == Standing::kListed || (seen.standing == Standing::kLeftover && seen.facts->cloned());
}

// Before the volume's generation is raised, since that is where the lost history begins.
void extend_lost_history(VolumePass& pass, std::uint64_t first, std::uint64_t last) {
  record::VolumeStatus& status = pass.volume.status;
  const std::uint64_t from = std::min(first, status.generation());
  status.set_caught_up_from(status.caught_up_generation() < from ? from
                                                                 : std::min(from, status.caught_up_from()));
  status.set_caught_up_generation(std::max(status.caught_up_generation(), last));
  note_later_generation(pass, last);
}

const v1::ReplicaFacts* newest_in(const Sightings& sightings) {
  std::vector<const v1::ReplicaFacts*> facts;
  facts.reserve(sightings.size());
  for (const Sighting& seen : sightings) facts.push_back(seen.facts);
  return newest_of(facts);
}

record::Replica& take_in(VolumePass& pass, const Part& part) {
  erase_where(*pass.volume.status.mutable_leftovers(), is_part(part));
  erase_where(*pass.volume.status.mutable_conflicts(), is_part(part));
  auto& replicas = *pass.volume.status.mutable_replicas();
  if (const auto listed = std::ranges::find_if(replicas, is_part(part)); listed != replicas.end())
    return *listed;
  record::Replica& replica = *replicas.Add();
  replica.set_node(part.node);
  replica.set_name(part.name);
  return replica;
}

void follow_replicas(VolumePass& pass, const Sightings& sightings, const v1::ReplicaFacts& newest) {
  record::VolumeStatus& status = pass.volume.status;
  for (const Sighting& seen : sightings) {
    // An earlier attempt at a clone had another volume id.
    const bool is_same_volume = seen.facts->volume_id() == newest.volume_id();
    const bool is_blank = seen.facts->volume_id().empty() && !seen.facts->cloned();
    if (!is_same_volume && !is_blank) continue;
    record::Replica& replica = take_in(pass, seen.part);
    replica.set_joined(replica.joined() || is_same_volume);
    replica.set_removing(false);
    replica.clear_rebuild();
  }
  status.set_epoch(std::max(status.epoch(), newest.members_epoch()));
  pass.volume.status.set_size(std::max(pass.volume.status.size(), newest.size()));

  if (pass.volume.status.has_origin() || newest.base_snapshot_id().empty()) return;
  if (const auto origin = find_origin(pass.world.records, newest.base_snapshot_id()))
    *pass.volume.status.mutable_origin() = *origin;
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
  const int members = newest == nullptr || newest->members().empty() ? pass.volume.status.replicas_size()
                                                                     : newest->members_size();
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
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
        !is_part(part)(pass.volume.status.controller()) &&
        std::ranges::none_of(pass.volume.status.leftovers(), is_part(part)))
      strays[name->number] = part;
  }
  if (!strays.empty() && strays.rbegin()->first > pass.volume.status.generation())
    extend_lost_history(pass, pass.volume.status.generation(), strays.rbegin()->first);
  const std::uint64_t latest = pass.volume.status.generation();
  if (const auto own = parse_part_name(pass.volume.status.controller().name()); own && own->number < latest)
    pass.drop_controller();
  for (const auto& [generation, part] : strays) {
    const v1::ProcessInfo& process = *pass.world.process(part.node, part.name);
    if (generation < latest || pass.volume.status.has_controller() ||
        process.state() != v1::ProcessInfo::RUNNING) {
      pass.stop_controller(part);
      continue;
    }
    record::Controller& controller = *pass.volume.status.mutable_controller();
    controller.set_name(part.name);
    controller.set_node(part.node);
    controller.set_address(process.address());
    controller.set_pid(process.pid());
    *controller.mutable_troubled_since() = pass.now();
    pass.volume.status.set_last_node(part.node);
    if (const auto address = parse_host_port(process.address()))
      pass.volume.status.set_last_port(address->port);
  }
}

void match_listed_addresses(VolumePass& pass) {
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
    const std::string& address = pass.is_running(replica) ? process->address() : replica.address();
    if (find_by(pass.report->info().replicas(), "tcp://" + address, &v1::ReplicaState::address) != nullptr)
      replica.set_listed_address(address);
  }
}

record::AttachmentSpec& restore_attachment(VolumePass& pass, const std::string& id,
                                           AttachmentType::Value type) {
  record::AttachmentSpec& spec = pass.volume.attachments.emplace_back().spec;
  spec.set_id(id);
  spec.set_type(type);
  *spec.mutable_requested() = pass.now();
  return spec;
}

// A front end's ticket begins with its type.
AttachmentType::Value type_of_client(const VolumePass& pass, const std::string& client) {
  for (const AttachmentType::Value type : {AttachmentType::CONNECT, AttachmentType::MOUNT}) {
    if (pass.world.records.cluster_version >= kFrontEndVersion && client.starts_with(word_of(type) + "-"))
      return type;
  }
  return AttachmentType::CSI;
}

// Whoever is being served had asked for that.
void match_attachments(VolumePass& pass) {
  const auto& clients = pass.report->info().clients();
  std::erase_if(pass.volume.attachments, [&clients](const Attachment& each) {
    return each.has_front_end() && std::ranges::count(clients, each.id()) == 0;
  });
  for (const std::string& client : clients) {
    if (find_attachment(pass.volume, client) != nullptr) continue;
    const AttachmentType::Value type = type_of_client(pass, client);
    record::AttachmentSpec& spec = restore_attachment(pass, client, type);
    const std::string prefix = word_of(type) + "-";
    spec.set_client(client.starts_with(prefix) ? client.substr(prefix.size()) : client);
    if (type == AttachmentType::CONNECT) *spec.mutable_renewed() = pass.now();
    spec.set_shared(type != AttachmentType::CONNECT && clients.size() > 1);
  }
  if (!needs_endpoint(pass.volume)) {
    // An export may have the id, and a child record's name is unique.
    const bool is_taken = find_attachment(pass.volume, word::kUser) != nullptr;
    restore_attachment(pass, is_taken ? "restored-user" : word::kUser, AttachmentType::USER);
  }
  for (Attachment& each : pass.volume.attachments) {
    if (each.spec.node() != pass.volume.status.controller().node()) each.spec.clear_node();
  }
}

}  // namespace

void mark_outdated(VolumePass& pass) {
  pass.volume.status.set_outdated(true);
  pass.volume.spec.set_formatting(false);
  pass.volume.status.set_initialized(true);
  pass.volume.status.set_settled(false);
}

void take_lost_history(VolumePass& pass, const Sightings& ahead) {
  const v1::ReplicaFacts& newest = *newest_in(ahead);
  // An adoption begins as outdated, with the count that was asked for.
  if (!pass.volume.status.outdated() &&
      std::cmp_greater(newest.members_size(), pass.volume.spec.number_of_replicas()))
    pass.volume.spec.set_number_of_replicas(newest.members_size());
  mark_outdated(pass);
  for (const Sighting& seen : ahead) {
    const std::uint64_t generation = generation_of(seen.facts->epoch());
    extend_lost_history(pass, generation, generation);
    if (seen.standing == Standing::kConflict) take_in(pass, seen.part);
  }
}

void catch_up(VolumePass& pass, Sightings sightings) {
  std::erase_if(sightings, [&pass](const Sighting& each) { return !is_eligible(pass.volume.status, each); });
  // A clone that has completed outranks any later attempt at it.
  const auto is_cloned = [](const Sighting& each) { return each.facts->cloned(); };
  if (lacks_content(pass.volume) && std::ranges::any_of(sightings, is_cloned))
    std::erase_if(sightings, std::not_fn(is_cloned));
  if (const v1::ReplicaFacts* newest = newest_in(sightings)) follow_replicas(pass, sightings, *newest);
  follow_controllers(pass);
  if (lacks_content(pass.volume)) resolve_outdated_clone(pass);
  if (lacks_content(pass.volume)) return;
  pass.volume.status.set_rebuild_deferred(false);
  if (pass.report == nullptr) return mark_current_replicas(pass, sightings);
  match_listed_addresses(pass);
  if (!pass.report->info().endpoint().empty() && !pass.volume.is_deleting()) match_attachments(pass);
  pass.volume.status.set_outdated(false);
}

void take_back_stale_replicas(VolumePass& pass, const Sightings& sightings) {
  const Sighting* current = find_by(sightings, true, &Sighting::is_current);
  if (current == nullptr || !pass.has_content()) return;
  for (const Sighting& seen : sightings) {
    if (seen.standing == Standing::kUnknown &&
        is_caught_up_with(pass.volume.status, generation_of(seen.facts->epoch())) &&
        seen.facts->volume_id() == current->facts->volume_id())
      take_in(pass, seen.part).set_joined(true);
  }
}

std::optional<record::Origin> find_origin(const Records& records, const std::string& snapshot_id) {
  record::Origin origin;
  for (const auto& [id, backup] : records.backups) {
    if (snapshot_id != text_of(*backup) + "/" + backup->status.checksum()) continue;
    origin.set_volume(backup->spec.volume());
    origin.set_backup_id(id);
    origin.set_backup(backup->name());
    return origin;
  }
  for (const auto& [id, volume] : records.volumes) {
    const Snapshot* snapshot =
        find_by(volume->snapshots, snapshot_id, [](const Snapshot& each) { return each.status.id(); });
    if (snapshot == nullptr) continue;
    origin.set_volume_id(id);
    origin.set_volume(volume->name());
    origin.set_snapshot(snapshot->name());
    return origin;
  }
  return std::nullopt;
}

}  // namespace drover
