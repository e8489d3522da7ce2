#pragma once

#include <functional>
#include <span>

#include "engine/controller/replica_link.h"
#include "engine/membership/block_choice.h"

namespace drover {

struct BlockDifference {
  Range range;
  BlockVersions versions;  // One for each member.
};

enum class Compared : std::uint8_t {
  kHeads,        // A block that only some heads have is a difference.
  kWholeChains,  // A block whose checksum a member does not know is none.
};

// Compares the members' stored checksums in `ranges`, which are whole blocks in order. It reads no data.
// `on_differences` gets them in order, some at a time. `on_failure` is told of a member that gives no
// checksums.
Result<void> compare_blocks(
    const std::vector<Link>& members, std::span<const Range> ranges, Compared compared,
    const std::function<Result<void>(const std::vector<BlockDifference>&)>& on_differences,
    const std::stop_token& stop, const std::function<void(const Link&, const Error&)>& on_failure = {});

}  // namespace drover
