#pragma once

#include <stop_token>

#include "engine/layer/layer.h"
#include "sparse/transfer/progress.h"

// Passes over a sealed layer's checksums. They read 2 MiB at a time, which leaves the disk to guests.
namespace drover {

// Takes the sums that are not known yet.
Result<void> complete_sums(const Layer& layer, const std::stop_token& stop);

// Equal for two layers that hold the same in a range, whether their zeros are written or only mapped.
struct RangeDigest {
  std::uint64_t value = 0;

  bool has_data() const { return (value & 1) != 0; }
  bool operator==(const RangeDigest&) const = default;
};

// Comes from the map and the sums; only blocks without a sum are read. `ranges` are whole blocks, in order.
Result<std::vector<RangeDigest>> digest_ranges(const Layer& layer, std::span<const Range> ranges,
                                               const std::stop_token& stop);

// Reads the data blocks in `range`, and calls `on_damage` with the stored sums of those that fail or cannot
// be read.
Result<void> find_damage(const Layer& layer, Range range,
                         const std::function<Result<void>(std::span<const BlockSum>)>& on_damage,
                         const std::stop_token& stop);

// Reads the data blocks in `ranges`, and gives the stored sum and the actual one of each whose two differ.
Result<void> for_each_mismatch(const Layer& layer, std::span<const Range> ranges,
                               const std::function<void(BlockSum, std::uint64_t)>& on_mismatch);

std::uint64_t data_bytes_in(const BlockMap& map, Range range = {0, kMaxContentBytes});

}  // namespace drover
