#pragma once

#include "manager/reconcile/world.h"

namespace drover {

// A node, or else what is in the way on each.
struct Placement {
  std::string node;
  Reason refusal;
};

// For another replica of `volume`, which is to start with `data_bytes`.
Placement choose_node(const World& world, const Volume& volume, std::uint64_t data_bytes);
// Why a node that holds `volume` would not take it if it were that much larger, and had that much more data.
// None is given if they all would.
Reason obstacle_to_growth(const World& world, const Volume& volume, std::uint64_t added_bytes,
                          std::uint64_t added_data_bytes);
// How many usable replicas of `volume` are in the zone of `node`.
std::ptrdiff_t replicas_in_zone(const World& world, const Volume& volume, const std::string& node);

}  // namespace drover
