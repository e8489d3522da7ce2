#include "sparse/transfer/sink_file.h"

#include "sparse/transfer/batch.h"

namespace drover {
namespace {

Result<bool> holds_data(File& file, Range range) {
  return !TRY(file.allocated(range, 1, Reserved::kIsHole)).empty();
}

Result<void> clear(File& file, Range range) {
  // Punching waits for all of the file's direct I/O, so it pays to look first.
  if (!TRY(holds_data(file, range))) return {};
  // A device zeroes only whole sectors quickly.
  const std::uint64_t aligned_end = std::max(range.begin, round_down(range.end, kBlockBytes));
  TRY(file.punch({range.begin, aligned_end}));
  return file.punch({aligned_end, range.end});
}

}  // namespace

Result<std::uint64_t> end_of_data(File& file, std::uint64_t size) {
  if (!TRY(holds_data(file, {0, size}))) return std::uint64_t{0};
  Range unknown{0, size};
  while (unknown.length() > kMiB) {
    const std::uint64_t middle = round_down(unknown.begin + unknown.length() / 2, kBlockBytes);
    (TRY(holds_data(file, {middle, unknown.end})) ? unknown.begin : unknown.end) = middle;
  }
  return unknown.end;
}

Result<void> store_intervals(File& file, std::uint64_t old_data_end, std::span<const Interval> intervals,
                             Bytes data, IoQueue& queue) {
  for (const auto& [range, kind] : intervals) {
    if ((kind == IntervalKind::kHole || kind == IntervalKind::kZero) && range.begin < old_data_end) {
      TRY(clear(file, range));
    }
  }
  return queue.write(requests_for(file, data_ranges(intervals), data));
}

}  // namespace drover
