#pragma once

#include <cstdint>
#include <vector>

#include "sparse/base/range.h"

namespace drover {

// The values are part of the wire format.
enum class IntervalKind : std::uint8_t {
  kHole = 0,  // The source has nothing here. Zeros in a file; in a layer, whatever lies below.
  kData = 1,
  kZero = 2,  // Zeros, which also hide whatever lies below.
  kSame = 3,  // Data that the receiver was found to hold already.
};

struct Interval {
  Range range;
  IntervalKind kind = IntervalKind::kHole;

  bool operator==(const Interval&) const = default;
};

// Extends the last interval where it can, and ignores an empty one.
inline void append_interval(std::vector<Interval>& intervals, Interval next) {
  if (next.range.empty()) return;
  if (!intervals.empty() && intervals.back().kind == next.kind &&
      intervals.back().range.end == next.range.begin) {
    intervals.back().range.end = next.range.end;
  } else {
    intervals.push_back(next);
  }
}

}  // namespace drover
