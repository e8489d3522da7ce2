#pragma once

#include "manager/messages/node_room.h"
#include "manager/model/node_state.h"

namespace drover {

enum class Fullness : std::uint8_t {
  kRoomy,
  kNearlyLow,  // A warning that stands is not withdrawn yet, so that it does not come and go.
  kLow,
  kFull,  // About at its reserve, where replicas take no more space.
};

inline constexpr std::uint64_t kLowSpacePercent = 15;

inline Fullness fullness_of(const NodeState& node) {
  const std::uint64_t percent = node.capacity_bytes() / 100;
  const std::uint64_t reserve = disk_reserve(node.capacity_bytes());
  if (node.free_bytes() < reserve + reserve / 4) return Fullness::kFull;
  if (node.free_bytes() < kLowSpacePercent * percent) return Fullness::kLow;
  return node.free_bytes() < (kLowSpacePercent + 2) * percent ? Fullness::kNearlyLow : Fullness::kRoomy;
}

}  // namespace drover
