#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/transfer/source.h"

namespace drover {

// The data in one batch: small enough to stay in cache, large enough to keep a disk busy.
inline constexpr std::uint64_t kBatchDataBytes = 2 * kMiB;

// The unit of a transfer: intervals that follow each other, and the bytes of those that are data.
struct Batch {
  std::vector<Interval> intervals;
  MutableBytes data;
  // The source's data bytes from offset 0 to this batch's end.
  std::uint64_t data_done = 0;

  Range span() const { return {intervals.front().range.begin, intervals.back().range.end}; }
};

std::vector<Range> data_ranges(std::span<const Interval> intervals);
std::uint64_t total_length(std::span<const Range> ranges);

// Cuts `ranges` at every multiple of `unit`.
std::vector<Range> cut_at_multiples(std::span<const Range> ranges, std::uint64_t unit);

// Pairs each range with its part of `packed`, which holds their bytes one after another.
template <class Buffer>
std::vector<FileRequest<Buffer>> requests_for(File& file, std::span<const Range> ranges, Buffer packed) {
  std::vector<FileRequest<Buffer>> requests;
  requests.reserve(ranges.size());
  for (const Range range : ranges) {
    requests.push_back({&file, range.begin, packed.first(range.length())});
    packed = packed.subspan(range.length());
  }
  return requests;
}

// Reads the batch's data into the front of `buffer`.
Result<void> load_data(Batch& batch, Source& source, MutableBytes buffer, IoQueue& queue);

// Relabels `ranges` as `kind` and drops their bytes. They are in order, and each lies within one data
// interval.
void withdraw_data(Batch& batch, std::span<const Range> ranges, IntervalKind kind);

// Turns data that is all zeros into kZero intervals.
void withdraw_zeros(Batch& batch);

}  // namespace drover
