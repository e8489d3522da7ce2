#pragma once

#include <algorithm>

#include "manager/model/volume.h"

// Each controller of a volume has a higher generation than the last, and leaves it on the replicas that it
// uses. The record is stored first, so a replica with a generation that the record does not expect shows that
// the record has been put back to an earlier state.
namespace drover {

constexpr std::uint64_t generation_of(std::uint64_t epoch) { return epoch >> 32U; }

// A volume that is deleted or replaced, and stays for its snapshots, moves on to the first generation of the
// next era. So its replicas show an older record that they no longer hold the volume's content.
inline constexpr std::uint64_t kGenerationsPerEra = 1U << 20U;
inline constexpr std::uint64_t kLastEra = INT32_MAX / kGenerationsPerEra - 1;
constexpr std::uint64_t era_of(std::uint64_t generation) { return generation / kGenerationsPerEra; }

// The latest that may have used the replica, as far as the record knows.
inline std::uint64_t expected_generation(const record::VolumeStatus& status, const record::Replica& replica) {
  if (!replica.joined()) return 0;
  return replica.generation() > 0 ? replica.generation() : status.generation();
}

inline std::uint64_t expected_generation(const record::VolumeStatus& status,
                                         const record::Leftover& leftover) {
  return leftover.has_generation() ? leftover.generation() : status.generation();
}

// It is of the history that the record had lost, and has since caught up with.
inline bool is_caught_up_with(const record::VolumeStatus& status, std::uint64_t generation) {
  return generation > 0 && generation >= status.caught_up_from() &&
         generation <= status.caught_up_generation();
}

// The first release kept no generation for each replica, so those get theirs before the volume's moves on.
inline void raise_generation(Volume& volume, std::uint64_t generation) {
  record::VolumeStatus& status = volume.status;
  for (record::Replica& replica : *volume.status.mutable_replicas()) {
    if (replica.joined() && replica.generation() == 0) replica.set_generation(status.generation());
  }
  for (record::Leftover& leftover : *status.mutable_leftovers()) {
    if (!leftover.is_controller() && !leftover.has_generation()) leftover.set_generation(status.generation());
  }
  status.set_generation(std::max(status.generation(), generation));
}

}  // namespace drover
