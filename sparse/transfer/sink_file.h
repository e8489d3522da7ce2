#pragma once

#include <cstdint>
#include <span>

#include "sparse/transfer/source.h"

namespace drover {

// An offset, within a mebibyte of the least such, past which `file` holds no data.
Result<std::uint64_t> end_of_data(File& file, std::uint64_t size);

// What every sink does to its file: writes the data intervals, and punches holes and zeros wherever older
// data, which ends by `old_data_end`, is in the way.
Result<void> store_intervals(File& file, std::uint64_t old_data_end, std::span<const Interval> intervals,
                             Bytes data, IoQueue& queue);

// Clearing old data takes time, and a sender waits only so long for one batch.
inline std::uint64_t span_over_old_data(std::uint64_t old_data_end) {
  return old_data_end > 0 ? kGiB : kMaxContentBytes;
}

}  // namespace drover
