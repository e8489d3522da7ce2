#pragma once

#include <algorithm>
#include <cstdint>

namespace drover {

inline constexpr std::uint64_t kKiB = 1024;
inline constexpr std::uint64_t kMiB = 1024 * kKiB;
inline constexpr std::uint64_t kGiB = 1024 * kMiB;
inline constexpr std::uint64_t kTiB = 1024 * kGiB;

// The unit of block maps, of transfers and of direct I/O.
inline constexpr std::uint64_t kBlockBytes = 4096;

// The largest volume or file. Sums of offsets below it cannot overflow.
inline constexpr std::uint64_t kMaxContentBytes = 1024 * kTiB;

constexpr std::uint64_t round_down(std::uint64_t value, std::uint64_t unit) { return value - value % unit; }
constexpr std::uint64_t round_up(std::uint64_t value, std::uint64_t unit) {
  return round_down(value + unit - 1, unit);
}

// The bytes from `begin` up to, but without, `end`.
struct Range {
  std::uint64_t begin = 0;
  std::uint64_t end = 0;

  static constexpr Range at(std::uint64_t offset, std::uint64_t length) { return {offset, offset + length}; }

  constexpr std::uint64_t length() const { return end - begin; }
  constexpr bool empty() const { return begin >= end; }
  constexpr bool overlaps(Range other) const { return !clipped_to(other).empty(); }
  constexpr Range clipped_to(Range bounds) const {
    const std::uint64_t first = std::max(begin, bounds.begin);
    return {first, std::max(first, std::min(end, bounds.end))};
  }
  constexpr Range blocks_touched() const {
    return {round_down(begin, kBlockBytes), round_up(end, kBlockBytes)};
  }
  // Empty, perhaps with begin past end, when no whole block lies inside.
  constexpr Range blocks_inside() const {
    return {round_up(begin, kBlockBytes), round_down(end, kBlockBytes)};
  }

  bool operator==(const Range&) const = default;
};

// Whether `length` bytes at `offset` lie within `size`. Safe for any values that a peer may send.
constexpr bool fits_within(std::uint64_t offset, std::uint64_t length, std::uint64_t size) {
  return offset <= size && length <= size - offset;
}

}  // namespace drover
