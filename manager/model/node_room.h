#pragma once

#include <algorithm>
#include <cstdint>

#include "sparse/base/range.h"

// How much a node can hold.
namespace drover {

inline constexpr std::uint32_t kPortsPerProcess = 10;

constexpr std::uint32_t processes_in_port_range(std::uint16_t first, std::uint16_t last) {
  return (last - first + 1U) / kPortsPerProcess;
}

// A disk is not filled to the brim: this much of it is given to no replica.
constexpr std::uint64_t disk_reserve(std::uint64_t capacity_bytes) {
  return std::min(kGiB, capacity_bytes / 20);
}

}  // namespace drover
