#include "manager/reconcile/sightings.h"

#include "manager/model/generations.h"

namespace drover {
namespace {

using Standing = Sighting::Standing;

bool is_later(const record::VolumeStatus& status, const v1::ReplicaFacts& facts, std::uint64_t expected) {
  const std::uint64_t generation = generation_of(facts.epoch());
  return generation > expected && !is_caught_up_with(status, generation);
}

bool is_ahead(const Volume& volume, const record::Replica& replica, const v1::ReplicaFacts& facts) {
  // One controller may have made the clone and then served it.
  return is_later(volume.status, facts, expected_generation(volume.status, replica)) ||
         (is_cloning(volume) && facts.written());
}

bool is_ahead(const Volume& volume, const record::Leftover& leftover, const v1::ReplicaFacts& facts) {
  const bool has_no_other_copy =
      lacks_content(volume) && !is_cloning(volume) && !volume.is_deleting() && !is_instant(volume);
  return is_later(volume.status, facts, expected_generation(volume.status, leftover)) ||
         (leftover.unfinished_clone() && facts.cloned() && (facts.written() || has_no_other_copy));
}

// One with a number that the record has given out was let go, as with `node delete`.
bool is_ahead(const Volume& volume, const PartName& unknown, const v1::ReplicaFacts& facts) {
  const record::VolumeStatus& status = volume.status;
  return is_later(status, facts, unknown.number > status.replicas_made() ? 0 : status.generation());
}

}  // namespace

Sightings sight_replicas(const VolumePass& pass) {
  const Volume& volume = pass.volume;
  Sightings sightings;
  const auto sight = [&](const Part& part, Standing standing, const auto& judge) {
    const v1::ReplicaFacts* facts = pass.world.facts_of(part.node, part.name);
    if (facts == nullptr || find_by(sightings, part, &Sighting::part) != nullptr) return;
    judge(sightings.emplace_back(Sighting{part, facts, standing}));
  };
  for (const record::Replica& replica : volume.replicas()) {
    sight({replica.node(), replica.name()}, Standing::kListed, [&](Sighting& seen) {
      seen.is_current = replica.current();
      seen.is_ahead = is_ahead(volume, replica, *seen.facts);
    });
  }
  for (const record::Leftover& leftover : volume.status.leftovers()) {
    sight({leftover.node(), leftover.name()}, Standing::kLeftover,
          [&](Sighting& seen) { seen.is_ahead = is_ahead(volume, leftover, *seen.facts); });
  }
  for (const record::Conflict& conflict : volume.status.conflicts()) {
    if (is_namesake(volume, conflict.name())) continue;
    sight({conflict.node(), conflict.name()}, Standing::kConflict,
          [&](Sighting& seen) { seen.is_ahead = !conflict.acknowledged(); });
  }
  for (const Part& part : pass.own_parts()) {
    sight(part, Standing::kUnknown, [&](Sighting& seen) {
      const std::optional<PartName> name = parse_part_name(part.name);
      seen.is_ahead = name && is_ahead(volume, *name, *seen.facts);
    });
  }
  return sightings;
}

const v1::ReplicaFacts* newest_of(std::span<const v1::ReplicaFacts* const> replicas) {
  const auto newest = std::ranges::max_element(replicas, {}, [](const v1::ReplicaFacts* each) {
    return std::tuple{each->members_epoch(), each->members_sequence(), each->whole()};
  });
  return newest == replicas.end() ? nullptr : *newest;
}

}  // namespace drover
