#pragma once

#include <vector>

#include "sparse/base/range_map.h"

namespace drover {

// Ranges without values, and their rounding outwards.
using RangeSet = RangeMap<bool>;
std::vector<Range> ranges_of(const RangeSet& set);
inline bool covers(const RangeSet& set, Range range) {
  return set.end_of_run(range.begin, true) >= range.end;
}
inline Range rounded_out(Range range, std::uint64_t unit) {
  return {round_down(range.begin, unit), round_up(range.end, unit)};
}

// Where a head has changed since the last flush that every member is known to have made, which is all that a
// resync has to compare. It grows coarser, and not larger, when the writes are many and scattered.
class RecentWrites {
 public:
  RecentWrites(RangeSet ranges, std::uint64_t since) : newer_{std::move(ranges)}, since_{since} {}

  void add(Range range);
  // If `generation` is what the call before gave, forgets what was added before that call, which the flush
  // `flush_number` has covered on every member.
  std::uint64_t expire(std::uint64_t generation, std::uint64_t flush_number);

  // Whole blocks, in order.
  std::vector<Range> ranges() const;
  std::uint64_t since() const { return since_; }

 private:
  static constexpr std::uint64_t kFinestUnit = 64 * kKiB;

  RangeSet older_;
  RangeSet newer_;
  std::uint64_t unit_ = kFinestUnit;
  std::uint64_t generation_ = 0;
  std::uint64_t since_;
};

}  // namespace drover
