#pragma once

#include <google/protobuf/repeated_field.h>

#include <vector>

#include "sparse/base/range.h"
#include "sparse/base/result.h"

// Ranges of whole blocks as messages carry them: in order, and in pairs of begin and end.
namespace drover {

using Bounds = google::protobuf::RepeatedField<std::uint64_t>;

inline void append_bounds(Bounds& bounds, Range range) {
  if (!bounds.empty() && *bounds.rbegin() == range.begin) return void(*bounds.rbegin() = range.end);
  bounds.Add(range.begin);
  bounds.Add(range.end);
}

inline Result<std::vector<Range>> ranges_in_bounds(const Bounds& bounds) {
  std::vector<Range> ranges;
  for (int index = 0; index + 1 < bounds.size(); index += 2) {
    const Range range{bounds[index], bounds[index + 1]};
    if (range.empty() || range.end > kMaxContentBytes || range != range.blocks_touched() ||
        (!ranges.empty() && range.begin < ranges.back().end))
      return fail(ErrorCode::kInvalid, "the ranges are not whole blocks in order");
    ranges.push_back(range);
  }
  return ranges;
}

}  // namespace drover
