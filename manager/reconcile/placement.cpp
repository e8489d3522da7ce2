// How many replicas a volume has, and where.

#include "manager/reconcile/pass.h"
#include "manager/reconcile/scheduler.h"

namespace drover {
namespace {

// Free space changes without an event.
constexpr Duration kReschedulingInterval = std::chrono::seconds{5};

bool has_outstayed_grace(VolumePass& pass, const record::Replica& replica) {
  const std::uint32_t longest = pass.volume.spec.longest_grace_seconds();
  const std::chrono::seconds grace{
      std::min(pass.world.records.settings.replica_grace_seconds(), longest == 0 ? UINT32_MAX : longest)};
  return replica.has_failed_at() && pass.has_passed(replica.failed_at(), grace);
}

// Nothing is gained by keeping it, and it takes up its node.
bool is_hopeless(VolumePass& pass, const record::Replica& replica) {
  if (pass.is_missing(replica) || (!replica.joined() && pass.world.is_gone(replica.node()))) return true;
  const bool keeps_failing = replica.directory().empty() || replica.backoff().count() >= kMaxFailures;
  if (!keeps_failing || is_rebuilding(replica) || !has_outstayed_grace(pass, replica)) return false;
  pass.volume.status.set_avoided_node(replica.node());
  return true;
}

// Whether it counts towards the wanted number, if only as one that may yet come back.
bool keeps_its_place(VolumePass& pass, const record::Replica& replica) {
  if (replica.removing() || replica.failing() || pass.world.is_draining(replica.node())) return false;
  return !pass.world.is_gone(replica.node()) || !has_outstayed_grace(pass, replica);
}

void mark_surplus(VolumePass& pass) {
  auto& replicas = *pass.volume.status.mutable_replicas();
  // Whatever is left may be needed for a salvage.
  if (pass.has_content() && !pass.has_usable_replica()) {
    for (record::Replica& replica : replicas) replica.set_removing(false);
    return;
  }
  const bool has_enough = pass.sound_replicas() >= pass.wanted_replicas();
  for (record::Replica& replica : replicas) {
    if (is_hopeless(pass, replica) || (has_enough && !pass.is_sound(replica))) replica.set_removing(true);
  }
  while (pass.sound_replicas() > pass.wanted_replicas()) {
    const auto worth = [&pass](const record::Replica& each) {
      return std::tuple{!pass.is_sound(each), -replicas_in_zone(pass.world, pass.volume, each.node()),
                        each.node() == pass.volume.status.controller().node()};
    };
    std::ranges::min_element(replicas, {}, worth)->set_removing(true);
  }
}

std::uint64_t bytes_to_copy(const VolumePass& pass) {
  const Backup* backup = find_in(pass.world.records.backups, pass.volume.clone.spec.source_id());
  if (lacks_content(pass.volume) && backup != nullptr) return backup->status.bytes_total();
  const Volume* source = find_in(pass.world.records.volumes, pass.volume.clone.spec.source_id());
  if (!lacks_content(pass.volume) || source == nullptr) return full_size(pass.volume);
  return is_linked(pass.volume) ? 0 : std::min(full_size(*source), source->size());
}

void add_replicas(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (pass.has_content() && !pass.has_usable_replica()) return;
  std::size_t placed = 0;
  for (const record::Replica& replica : volume.replicas()) placed += keeps_its_place(pass, replica) ? 1 : 0;
  for (; placed < pass.wanted_replicas(); ++placed) {
    const Placement chosen = choose_node(pass.world, volume, bytes_to_copy(pass));
    if (chosen.node.empty()) {
      pass.explain(chosen.refusal);
      return pass.wake_in(kReschedulingInterval);
    }
    pass.volume.status.set_replicas_made(pass.volume.status.replicas_made() + 1);
    record::Replica& replica = *volume.status.add_replicas();
    replica.set_name(pass.part_name(kReplicaPart, pass.volume.status.replicas_made()));
    replica.set_node(chosen.node);
    replica.set_current(!pass.has_content());
  }
}

}  // namespace

void place_replicas(VolumePass& pass) {
  if (lacks_content(pass.volume)) {
    // Any others come from these, once they are whole.
    if (pass.volume.clone.status.has_slot() && pass.volume.replicas().empty()) add_replicas(pass);
    return;
  }
  mark_surplus(pass);
  // One that may hold data goes only when a controller serves without it.
  pass.discard_replicas([&pass](const record::Replica& each) {
    const bool is_spare = !each.joined() || (!pass.has_content() && !pass.volume.status.has_controller());
    return each.removing() && (is_spare || (pass.is_serving() && pass.listing_of(each) == nullptr));
  });
  add_replicas(pass);
}

}  // namespace drover
