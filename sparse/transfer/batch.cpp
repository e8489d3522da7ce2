#include "sparse/transfer/batch.h"

#include <cstring>

namespace drover {
namespace {

// A shorter run amid data is cheaper to send than the extra write and extent that leaving it out costs.
constexpr std::uint64_t kMinZeroRunBytes = 32 * kKiB;

}  // namespace

std::vector<Range> data_ranges(std::span<const Interval> intervals) {
  std::vector<Range> ranges;
  for (const Interval& interval : intervals) {
    if (interval.kind == IntervalKind::kData) ranges.push_back(interval.range);
  }
  return ranges;
}

std::uint64_t total_length(std::span<const Range> ranges) {
  std::uint64_t total = 0;
  for (const Range range : ranges) total += range.length();
  return total;
}

std::vector<Range> cut_at_multiples(std::span<const Range> ranges, std::uint64_t unit) {
  std::vector<Range> pieces;
  for (Range rest : ranges) {
    for (; !rest.empty(); rest.begin = pieces.back().end) {
      pieces.push_back({rest.begin, std::min(rest.end, round_down(rest.begin, unit) + unit)});
    }
  }
  return pieces;
}

Result<void> load_data(Batch& batch, Source& source, MutableBytes buffer, IoQueue& queue) {
  const std::vector<Range> ranges = data_ranges(batch.intervals);
  batch.data = buffer.first(total_length(ranges));
  return source.read(ranges, batch.data, queue);
}

void withdraw_data(Batch& batch, std::span<const Range> ranges, IntervalKind kind) {
  if (ranges.empty()) return;
  std::vector<Interval> relabelled;
  std::size_t read_at = 0;
  std::size_t kept_bytes = 0;
  const auto keep = [&](Range range) {
    append_interval(relabelled, {range, IntervalKind::kData});
    if (kept_bytes != read_at) {
      std::memmove(batch.data.data() + kept_bytes, batch.data.data() + read_at, range.length());
    }
    read_at += range.length();
    kept_bytes += range.length();
  };
  for (const Interval& interval : batch.intervals) {
    if (interval.kind != IntervalKind::kData) {
      append_interval(relabelled, interval);
      continue;
    }
    Range rest = interval.range;
    for (; !ranges.empty() && ranges.front().begin < rest.end; ranges = ranges.subspan(1)) {
      const Range withdrawn = ranges.front();
      CHECK(withdrawn.begin >= rest.begin && withdrawn.end <= rest.end);
      keep({rest.begin, withdrawn.begin});
      append_interval(relabelled, {withdrawn, kind});
      read_at += withdrawn.length();
      rest.begin = withdrawn.end;
    }
    keep(rest);
  }
  batch.intervals = std::move(relabelled);
  batch.data = batch.data.first(kept_bytes);
}

void withdraw_zeros(Batch& batch) {
  std::vector<Range> runs;
  Bytes rest = batch.data;
  for (const Range range : data_ranges(batch.intervals)) {
    Range run{range.begin, range.begin};
    const auto end_run = [&] {
      if (run.length() >= kMinZeroRunBytes || run == range) runs.push_back(run);
    };
    while (run.end < range.end) {
      const Bytes block = rest.first(std::min(kBlockBytes, range.end - run.end));
      rest = rest.subspan(block.size());
      if (!is_all_zero(block)) {
        end_run();
        run.begin = run.end + block.size();
      }
      run.end += block.size();
    }
    end_run();
  }
  withdraw_data(batch, runs, IntervalKind::kZero);
}

}  // namespace drover
