#pragma once

#include <cstdint>
#include <functional>
#include <stop_token>
#include <vector>

#include "sparse/transfer/batch.h"

namespace drover {

struct BatchLimits {
  std::uint64_t data_bytes = kBatchDataBytes;
  std::uint64_t span = kMaxContentBytes;
};

// Cuts a source's layout into batches. It holds one page of the layout at a time, so the first batch is
// ready at once, however many extents follow.
class Planner {
 public:
  // Leaves room under the frame's limit for the intervals that withdrawing data adds.
  static constexpr std::size_t kMaxIntervals = 2048;

  Planner(Source& source, BatchLimits limits, std::stop_token stop);

  // Passes over what an earlier attempt delivered, counting its data as done.
  Result<void> skip_to(std::uint64_t offset);
  // Passes over whole spans that hold no data. Batches that are limited by their span alone stay aligned to
  // it.
  Result<void> skip_empty_spans();

  // From now on it plans only the pieces that `next_piece` gives, until one is empty. Batches then say
  // nothing true of the data that is done.
  void follow(std::function<Result<Range>()> next_piece);

  // Fills in the next batch's intervals, but not its data. False at the end of the content.
  Result<bool> next(Batch& batch, std::uint64_t most_data = kMaxContentBytes);

 private:
  Result<Interval> peek();
  void consume(Interval piece);

  Source& source_;
  const std::uint64_t size_;
  const BatchLimits limits_;
  const std::stop_token stop_;
  std::function<Result<Range>()> next_piece_;
  std::uint64_t end_ = size_;
  std::vector<Interval> page_;
  std::size_t page_index_ = 0;
  std::uint64_t offset_ = 0;
  std::uint64_t data_done_ = 0;
};

}  // namespace drover
