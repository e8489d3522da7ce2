#include "engine/head/recent_writes.h"

#include <utility>

namespace drover {
namespace {

// Each checkpoint stores them.
constexpr std::size_t kMaxRangesPerGeneration = 16384;

void add_rounded(RangeSet& to, const RangeSet& from, std::uint64_t unit) {
  from.for_each([&](Range range, bool /*is_in*/) { to.assign(rounded_out(range, unit), true); });
}

void coarsen(RangeSet& set, std::uint64_t& unit) {
  while (set.size() > kMaxRangesPerGeneration) {
    unit *= 4;
    add_rounded(set, std::exchange(set, {}), unit);
  }
}

}  // namespace

std::vector<Range> ranges_of(const RangeSet& set) {
  std::vector<Range> ranges;
  ranges.reserve(set.size());
  set.for_each([&ranges](Range range, bool /*is_in*/) { ranges.push_back(range); });
  return ranges;
}

void RecentWrites::add(Range range) {
  if (covers(newer_, range)) return;
  newer_.assign(rounded_out(range, unit_), true);
  coarsen(newer_, unit_);
}

std::uint64_t RecentWrites::expire(std::uint64_t generation, std::uint64_t flush_number) {
  if (generation != 0 && generation == generation_) {
    if (!older_.empty()) since_ = std::max(since_, flush_number);
    older_ = {};
  }
  add_rounded(older_, std::exchange(newer_, {}), kBlockBytes);
  coarsen(older_, unit_);
  unit_ = kFinestUnit;
  return ++generation_;
}

std::vector<Range> RecentWrites::ranges() const {
  RangeSet all = older_;
  add_rounded(all, newer_, kBlockBytes);
  return ranges_of(all);
}

}  // namespace drover
