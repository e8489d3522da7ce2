#include <array>

#include "in_memory.h"
#include "parts.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/content_digest.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "sparse/transfer/interval.h"
#include "sparse/transfer/local_copy.h"
#include "sparse/transfer/pipeline.h"
#include "sparse/transfer/planner.h"
#include "sparse/transfer/progress.h"
#include "sparse/transfer/rate_limiter.h"
#include "sparse/transfer/reading_lane.h"
#include "sparse/transfer/sink_file.h"

namespace outside {
namespace {

class CountdownLane final : public Lane {
 public:
  explicit CountdownLane(int& left) : left_{left} {}

  Result<bool> take() override { return --left_ > 0; }
  Result<void> work() override { return {}; }
  Result<void> finish() override { return {}; }

 private:
  int& left_;
};

class StoringLane final : public ReadingLane {
 public:
  StoringLane(Source& source, Planner& planner, Sink& sink) : ReadingLane{source, planner}, sink_{sink} {}

  Result<void> work() override { return load(); }
  Result<void> finish() override { return sink_.store(batch().intervals, batch().data, queue()); }

 private:
  Sink& sink_;
};

Result<void> use_pipeline(MemorySource& source) {
  int left = 10;
  TRY(run_pipeline([&left] { return std::make_unique<CountdownLane>(left); }, {}));
  MemorySink sink;
  TRY(sink.open(source.offer()));
  Planner planner{source, BatchLimits{.data_bytes = kBlockBytes, .span = kMaxContentBytes}, {}};
  TRY(run_pipeline([&] { return std::make_unique<StoringLane>(source, planner, sink); }, {}, kLanes / 2));
  CHECK(left == 0 && sink.content == source.content);
  return {};
}

Result<void> use_batches(MemorySource& source, File& file) {
  static_assert(Planner::kMaxIntervals > 0 && kLayoutPageIntervals > 0);
  Planner planner{source, {}, {}};
  TRY(planner.skip_to(0));
  TRY(planner.skip_empty_spans());
  planner.follow([] { return Range{0, MemorySource::kSize}; });
  Batch batch;
  TRY(planner.next(batch));
  const std::vector<Range> ranges = data_ranges(batch.intervals);
  CHECK(batch.span().end == MemorySource::kSize && total_length(ranges) == batch.data_done);
  CHECK(cut_at_multiples(ranges, kKiB).size() == 8);

  const AlignedBuffer buffer{kBatchDataBytes};
  IoQueue queue;
  TRY(load_data(batch, source, buffer.bytes(), queue));
  CHECK(requests_for(file, ranges, batch.data).size() == 2);
  const std::uint64_t old_end = TRY(end_of_data(file, MemorySource::kSize));
  CHECK(span_over_old_data(old_end) < span_over_old_data(0));
  TRY(store_intervals(file, old_end, batch.intervals, batch.data, queue));
  withdraw_data(batch, std::array{ranges[0]}, IntervalKind::kSame);
  fill_with_zeros(batch.data);
  withdraw_zeros(batch);
  append_interval(batch.intervals, {Range::at(MemorySource::kSize, 1), IntervalKind::kZero});
  CHECK(batch.data.empty() && batch.intervals.size() == 3);
  return {};
}

void use_rates() {
  RateLimiter limiter{kMiB, Duration::zero()};
  const Clock::time_point now = Clock::now();
  CHECK(limiter.admit(kMiB, now) == now + std::chrono::seconds{1} && limiter.largest_batch() < kMiB);
  CHECK(check_rate(kMinRate) && !check_rate(1) && RateLimiter{0}.admit(kMiB, now) == now);
}

}  // namespace

Result<void> use_transfer(const std::string& folder) {
  MemorySource source;
  const std::uint64_t fingerprint = TRY(source.fingerprint({}));
  static_assert(kUnknownFingerprint != kZerosFingerprint);
  CHECK(fingerprint == kUnknownFingerprint);
  CHECK(source.largest_batch() == kMaxContentBytes && source.check_unchanged());

  FileSystem& fs = real_file_system();
  const std::string path = folder + "/copy";
  Progress last;
  const ProgressHandler on_progress = [&last](Progress progress) { last = progress; };
  TRY(copy_content(source, *TRY(open_file_sink(fs, path)), {}, on_progress,
                   CopyOptions{.rate = kGiB, .checkpoints = true}));
  CHECK(last.done == last.total && last.percent() == 99 && !*fs.exists(incomplete_marker_of(path)));
  TRY(use_batches(source, *TRY(fs.open(path, OpenMode::kWrite))));

  const auto copy = TRY(open_file_source(fs, path));
  MemorySink back;
  TRY(copy_content(*copy, back, {}));
  const std::string digest = TRY(digest_content(*copy, {}, ignore_progress));
  CHECK(back.committed && back.content == source.content && digest == *digest_content(source, {}));
  use_rates();
  return use_pipeline(source);
}

}  // namespace outside
