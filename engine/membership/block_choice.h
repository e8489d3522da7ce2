#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

// Which member's version of a block counts, where members differ. docs/replication.md has the reasoning.
namespace drover {

struct BlockVersion {
  std::uint64_t sum = 0;  // Zero for a block of zeros.
  // Present if a crash has left the block with other content than this, which was flushed.
  std::optional<std::uint64_t> flushed_sum;

  bool operator==(const BlockVersion&) const = default;
};

// One for each member. Nothing stands for a member that has no version of its own.
using BlockVersions = std::vector<std::optional<BlockVersion>>;

// If so, no later flush has been acknowledged, unless most disks have lost it.
bool most_have_no_later_flush(std::span<const std::uint64_t> flush_numbers, std::uint64_t flush_number);

// For a resync, with the members in the order of the election. It gives those that have a version, the best
// first. If the first member `has_every_write`, flushed or not, its version is the best.
std::vector<std::size_t> rank_versions(const BlockVersions& versions,
                                       std::span<const std::uint64_t> flush_numbers,
                                       bool first_has_every_write);

// For a scrub: a member whose version more than half of all members have.
std::optional<std::size_t> majority_version(const BlockVersions& versions);

}  // namespace drover
