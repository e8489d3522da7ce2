#pragma once

#include <algorithm>

#include "proto/manager.pb.h"

// Each controller of a volume has a higher generation than the last, and leaves it on the replicas that it
// uses. The record is stored first, so a replica with a generation that the record does not expect shows that
// the record has been put back to an earlier state.
namespace drover {

constexpr std::uint64_t generation_of(std::uint64_t epoch) { return epoch >> 32U; }

// The latest that may have used the replica, as far as the record knows.
inline std::uint64_t expected_generation(const v1::Bookkeeping& internal, const v1::Replica& replica) {
  if (!replica.joined()) return 0;
  return replica.generation() > 0 ? replica.generation() : internal.generation();
}

inline std::uint64_t expected_generation(const v1::Bookkeeping& internal, const v1::Leftover& leftover) {
  return leftover.has_generation() ? leftover.generation() : internal.generation();
}

// It is of the history that the record had lost, and has since caught up with.
inline bool is_caught_up_with(const v1::Bookkeeping& internal, std::uint64_t generation) {
  return generation > 0 && generation >= internal.caught_up_from() &&
         generation <= internal.caught_up_generation();
}

// The first release kept no generation for each replica, so those get theirs before the volume's moves on.
inline void raise_generation(v1::Volume& volume, std::uint64_t generation) {
  v1::Bookkeeping& internal = *volume.mutable_bookkeeping();
  for (v1::Replica& replica : *volume.mutable_replicas()) {
    if (replica.joined() && replica.generation() == 0) replica.set_generation(internal.generation());
  }
  for (v1::Leftover& leftover : *internal.mutable_leftovers()) {
    if (!leftover.is_controller() && !leftover.has_generation())
      leftover.set_generation(internal.generation());
  }
  internal.set_generation(std::max(internal.generation(), generation));
}

}  // namespace drover
