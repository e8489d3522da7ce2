#pragma once

#include <algorithm>

#include "proto/replica.pb.h"

namespace drover {

// Whether a flatten of that level has nothing left to do.
inline bool is_flattened(const v1::Dependencies& dependencies, std::uint32_t level) {
  return !dependencies.filling() && !dependencies.provisional() &&
         (dependencies.nearest_level() == 0 || dependencies.nearest_level() > level);
}

inline bool are_same(const v1::FlattenOrder& left, const v1::FlattenOrder& right) {
  return std::ranges::equal(left.sources(), right.sources()) && left.fill() == right.fill() &&
         left.level() == right.level() && left.rate() == right.rate();
}

}  // namespace drover
