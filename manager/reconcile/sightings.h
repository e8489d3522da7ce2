#pragma once

#include <span>

#include "manager/reconcile/pass.h"

// What a volume's replicas say of themselves, held against its record.
namespace drover {

// A replica on a node that is ready.
struct Sighting {
  enum class Standing : std::uint8_t { kListed, kLeftover, kConflict, kUnknown };

  Part part;
  const v1::ReplicaFacts* facts = nullptr;
  Standing standing = Standing::kUnknown;
  // The record counts it among those with the newest data.
  bool is_current = false;
  // It has done something that the record knows nothing of.
  bool is_ahead = false;
};
using Sightings = std::vector<Sighting>;

Sightings sight_replicas(const VolumePass& pass);

// Those of the replica with the latest record of the members, or null if there is none.
const v1::ReplicaFacts* newest_of(std::span<const v1::ReplicaFacts* const> replicas);

// Tells whether a replica, leftover or conflict is the given part.
inline auto is_part(const Part& part) {
  return [&part](const auto& each) { return each.node() == part.node && each.name() == part.name; };
}

}  // namespace drover
