// How many replicas a volume has, and where.

#include "manager/reconcile/pass.h"
#include "manager/reconcile/scheduler.h"

namespace drover {
namespace {

// Free space changes without an event.
constexpr Duration kReschedulingInterval = std::chrono::seconds{5};

bool has_outstayed_grace(VolumePass& pass, const v1::Replica& replica) {
  const std::uint32_t longest = pass.volume.longest_grace_seconds();
  const std::chrono::seconds grace{
      std::min(pass.world.records.settings.replica_grace_seconds(), longest == 0 ? UINT32_MAX : longest)};
  return replica.has_failed_at() && pass.has_passed(replica.failed_at(), grace);
}

// Nothing is gained by keeping it, and it takes up its node.
bool is_hopeless(VolumePass& pass, const v1::Replica& replica) {
  if (pass.is_missing(replica) || (!replica.joined() && pass.world.is_gone(replica.node()))) return true;
  const bool keeps_failing = replica.directory().empty() || replica.setback().count() >= kMaxFailures;
  if (!keeps_failing || replica.rebuild().running() || !has_outstayed_grace(pass, replica)) return false;
  pass.internal_status().set_avoided_node(replica.node());
  return true;
}

// Whether it counts towards the wanted number, if only as one that may yet come back.
bool keeps_its_place(VolumePass& pass, const v1::Replica& replica) {
  if (replica.removing() || replica.failing() || pass.world.is_draining(replica.node())) return false;
  return !pass.world.is_gone(replica.node()) || !has_outstayed_grace(pass, replica);
}

void mark_surplus(VolumePass& pass) {
  auto& replicas = *pass.volume.mutable_replicas();
  // Whatever is left may be needed for a salvage.
  if (pass.has_content() && !pass.has_usable_replica()) {
    for (v1::Replica& replica : replicas) replica.set_removing(false);
    return;
  }
  const bool has_enough = pass.sound_replicas() >= pass.wanted_replicas();
  for (v1::Replica& replica : replicas) {
    if (is_hopeless(pass, replica) || (has_enough && !pass.is_sound(replica))) replica.set_removing(true);
  }
  while (pass.sound_replicas() > pass.wanted_replicas()) {
    const auto worth = [&pass](const v1::Replica& each) {
      return std::tuple{!pass.is_sound(each), -replicas_in_zone(pass.world, pass.volume, each.node()),
                        each.node() == pass.volume.engine().node()};
    };
    std::ranges::min_element(replicas, {}, worth)->set_removing(true);
  }
}

std::uint64_t bytes_to_copy(const VolumePass& pass) {
  const v1::Backup* backup = find_in(pass.world.records.backups, pass.volume.clone_status().source_id());
  if (lacks_content(pass.volume) && backup != nullptr) return backup->bytes_total();
  const v1::Volume* source = find_in(pass.world.records.volumes, pass.volume.clone_status().source_id());
  if (!lacks_content(pass.volume) || source == nullptr) return full_size(pass.volume);
  return pass.volume.clone_mode() == word::kLinked ? 0 : std::min(full_size(*source), source->size());
}

void add_replicas(VolumePass& pass) {
  v1::Volume& volume = pass.volume;
  if (pass.has_content() && !pass.has_usable_replica()) return;
  std::size_t placed = 0;
  for (const v1::Replica& replica : volume.replicas()) placed += keeps_its_place(pass, replica) ? 1 : 0;
  for (; placed < pass.wanted_replicas(); ++placed) {
    const Result<std::string> node = choose_node(pass.world, volume, bytes_to_copy(pass));
    if (!node) {
      pass.explain(node.error().message());
      return pass.wake_in(kReschedulingInterval);
    }
    pass.internal_status().set_replicas_made(pass.internal_status().replicas_made() + 1);
    v1::Replica& replica = *volume.add_replicas();
    replica.set_name(pass.part_name(kReplicaPart, pass.internal_status().replicas_made()));
    replica.set_node(*node);
    replica.set_current(!pass.has_content());
  }
}

}  // namespace

void place_replicas(VolumePass& pass) {
  if (lacks_content(pass.volume)) {
    // Any others come from these, once they are whole.
    if (pass.volume.clone_status().has_turn() && pass.volume.replicas().empty()) add_replicas(pass);
    return;
  }
  mark_surplus(pass);
  // One that may hold data goes only when a controller serves without it.
  pass.discard_replicas([&pass](const v1::Replica& each) {
    const bool is_spare = !each.joined() || (!pass.has_content() && !pass.volume.has_engine());
    return each.removing() && (is_spare || (pass.is_serving() && pass.listing_of(each) == nullptr));
  });
  add_replicas(pass);
}

}  // namespace drover
