#include "sparse/transfer/local_copy.h"

#include "sparse/transfer/pause_point.h"
#include "sparse/transfer/rate_limiter.h"
#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

constexpr Duration kCheckpointInterval = std::chrono::seconds{1};

struct CopyState {
  Source& source;
  Sink& sink;
  const ProgressHandler& on_progress;
  const CopyOptions& options;
  std::stop_token stop;
  // Changed in finish().
  RateLimiter limiter{options.rate};
  Clock::time_point last_checkpoint = monotonic_now();
};

class CopyLane final : public ReadingLane {
 public:
  CopyLane(CopyState& run, Planner& planner)
      : ReadingLane{run.source, planner}, run_{run}, total_{run.source.offer().data_bytes} {}

  Result<void> work() override {
    TRY(pause_point("copy", batch().span().begin, run_.stop));
    TRY(load());
    read_bytes_ = batch().data.size();
    withdraw_zeros(batch());
    return run_.sink.store(batch().intervals, batch().data, queue());
  }

  Result<void> finish() override {
    run_.on_progress({batch().data_done, total_});
    if (run_.options.checkpoints && monotonic_now() - run_.last_checkpoint >= kCheckpointInterval) {
      TRY(run_.sink.checkpoint(batch().span().end));
      run_.last_checkpoint = monotonic_now();
    }
    if (run_.options.rate == 0) return {};
    return sleep_until(run_.limiter.admit(read_bytes_, monotonic_now()), run_.stop);
  }

 private:
  CopyState& run_;
  std::uint64_t total_;
  std::uint64_t read_bytes_ = 0;
};

}  // namespace

Result<void> copy_content(Source& source, Sink& sink, const std::stop_token& stop,
                          const ProgressHandler& on_progress, const CopyOptions& options) {
  const Admission admission = TRY(sink.open(source.offer()));
  const NestedStop abort{stop};
  CopyState run{source, sink, on_progress, options, abort.token()};
  Planner planner{
      source, {std::min(kBatchDataBytes, run.limiter.largest_batch()), admission.max_span}, abort.token()};
  TRY(planner.skip_to(admission.resume_offset));
  TRY(run_pipeline([&] { return std::make_unique<CopyLane>(run, planner); }, abort.source()));
  TRY(pause_point("copy", source.offer().size, stop));
  TRY(source.check_unchanged());
  return sink.commit();
}

}  // namespace drover
