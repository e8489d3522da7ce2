#include "engine/head/write_intents.h"

#include <algorithm>
#include <utility>

namespace drover {
namespace {

constexpr std::uint64_t kRegionBytes = kMiB;
constexpr std::uint64_t kLookAheadBytes = 64 * kMiB;
constexpr std::uint64_t kMaxIntentBytes = 8 * kGiB;

Range hull_of(std::span<const Range> ranges) { return {ranges.front().begin, ranges.back().end}; }

}  // namespace

bool WriteIntents::begin_write(std::span<const Range> ranges) {
  if (!std::ranges::all_of(ranges, [this](Range range) { return covers(regions_, range); })) return false;
  for (const Range range : ranges) {
    if (!covers(written_, range)) written_.assign(rounded_out(range, kRegionBytes), true);
  }
  under_way_.push_back(hull_of(ranges));
  return true;
}

void WriteIntents::end_write(std::span<const Range> ranges) {
  under_way_.erase(std::ranges::find(under_way_, hull_of(ranges)));
}

std::vector<Range> WriteIntents::missing_for(std::span<const Range> ranges) const {
  RangeSet missing;
  for (const Range range : ranges) {
    if (covers(regions_, range)) continue;
    Range wanted = rounded_out(range, kRegionBytes);
    const bool is_sequential =
        wanted.begin >= 4 * kRegionBytes && covers(regions_, {wanted.begin - 4 * kRegionBytes, wanted.begin});
    if (is_sequential) wanted.end = std::min(wanted.end + kLookAheadBytes, kMaxContentBytes);
    missing.assign(wanted, true);
  }
  return ranges_of(missing);
}

void WriteIntents::add(std::span<const Range> regions) {
  for (const Range region : regions) {
    regions_.tile(region, [this](Range piece, std::optional<bool> is_in) {
      if (!is_in) bytes_ += piece.length();
      return true;
    });
    regions_.assign(region, true);
  }
}

void WriteIntents::clear_quiet() {
  const RangeSet before = std::exchange(regions_, {});
  bytes_ = 0;
  for (const Range range : under_way_) written_.assign(rounded_out(range, kRegionBytes), true);
  std::exchange(written_, {}).for_each([&](Range wanted, bool /*is_in*/) {
    before.tile(wanted, [this](Range piece, std::optional<bool> is_in) {
      if (is_in) add({&piece, 1});
      return true;
    });
  });
}

void WriteIntents::clear_all() {
  written_ = {};
  clear_quiet();
}

bool WriteIntents::is_over_limit() const { return bytes_ > kMaxIntentBytes; }

}  // namespace drover
