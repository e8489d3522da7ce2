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

// What a node can still take. The scheduler accepts by it, and CSI's GetCapacity offers by it.
struct NodeRoom {
  std::uint64_t capacity_bytes = 0;
  std::uint64_t free_bytes = 0;
  // The sizes of its replicas, added up.
  std::uint64_t scheduled_bytes = 0;
  // What its thick replicas have yet to write.
  std::uint64_t reserved_bytes = 0;
  // Zero for no limit.
  std::uint64_t over_provisioning_percent = 0;

  // The free space that new data may not use.
  constexpr std::uint64_t withheld_bytes() const { return reserved_bytes + disk_reserve(capacity_bytes); }
  constexpr std::uint64_t scheduling_limit() const {
    return over_provisioning_percent == 0 ? UINT64_MAX : capacity_bytes / 100 * over_provisioning_percent;
  }

  constexpr bool has_space_for(std::uint64_t data_bytes) const {
    return fits_within(withheld_bytes(), data_bytes, free_bytes);
  }
  constexpr bool may_schedule(std::uint64_t size) const {
    return fits_within(scheduled_bytes, size, scheduling_limit());
  }

  // The largest that passes both tests even if it is thick, or a clone that is full of data.
  constexpr std::uint64_t largest_replica() const {
    if (!has_space_for(0) || !may_schedule(0)) return 0;
    return std::min(free_bytes - withheld_bytes(), scheduling_limit() - scheduled_bytes);
  }
};

}  // namespace drover
