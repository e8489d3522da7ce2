#pragma once

#include <stop_token>

#include "engine/layer/space_reserve.h"
#include "engine/layer/writable_layer.h"
#include "sparse/transfer/progress.h"

// Folding a removed layer into its only child. The child's content is the same after every step, so the work
// can stop, or crash, anywhere.
namespace drover {

// A step's record in a map must fit in the space reserve.
inline constexpr std::size_t kExtentsPerStep = 4096;
// Bounds the extra space that a merge takes, and the work that a crash undoes.
inline constexpr std::uint64_t kBytesPerStep = 256 * kMiB;

struct MergeContext {
  // Runs a change of the layers' maps, and returns once no reader goes by the old ones. It may refuse. After
  // the change, all that the donor had before `moved_end` is the keeper's; a prune passes zero.
  std::function<Result<void>(const std::function<Result<void>()>& change, std::uint64_t moved_end)> publish;
  SpaceReserve& reserve;
  const DiskReserve& disk_reserve;
  std::stop_token stop;
};

// The parts of `lower` that the durable map `cover` of its child hides.
std::vector<Range> hidden_ranges(const BlockMap& lower, const BlockMap& cover);

// Takes `ranges` out of `layer`, and frees their space.
Result<void> prune_layer(WritableLayer& layer, std::span<const Range> ranges, const MergeContext& context);

// Moves everything from `donor` to `keeper`, whose maps do not overlap. The donor's space is freed on the
// way, so a full disk only makes it slower.
Result<void> move_extents(WritableLayer& donor, WritableLayer& keeper, const MergeContext& context,
                          const ProgressHandler& on_progress);

}  // namespace drover
