#pragma once

#include "manager/reconcile/world.h"

namespace drover {

// The node for another replica of `volume`, which is to start with `data_bytes`. The error says what is in
// the way on each node.
Result<std::string> choose_node(const World& world, const v1::Volume& volume, std::uint64_t data_bytes);

// Whether the nodes that hold `volume` would take it if it were that much larger, and had that much more
// data.
Result<void> check_room_to_grow(const World& world, const v1::Volume& volume, std::uint64_t added_bytes,
                                std::uint64_t added_data_bytes);

// How many usable replicas of `volume` are in the zone of `node`.
std::ptrdiff_t replicas_in_zone(const World& world, const v1::Volume& volume, const std::string& node);

}  // namespace drover
