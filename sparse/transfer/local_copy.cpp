#include "sparse/transfer/local_copy.h"

#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

class CopyLane final : public ReadingLane {
 public:
  CopyLane(Source& source, Planner& planner, Sink& sink, const ProgressHandler& on_progress)
      : ReadingLane{source, planner},
        sink_{sink},
        on_progress_{on_progress},
        total_{source.offer().data_bytes} {}

  Result<void> work() override {
    TRY(load());
    withdraw_zeros(batch());
    return sink_.store(batch().intervals, batch().data, queue());
  }

  Result<void> finish() override {
    on_progress_({batch().data_done, total_});
    return {};
  }

 private:
  Sink& sink_;
  const ProgressHandler& on_progress_;
  std::uint64_t total_;
};

}  // namespace

Result<void> copy_content(Source& source, Sink& sink, const std::stop_token& stop,
                          const ProgressHandler& on_progress) {
  const Admission admission = TRY(sink.open(source.offer()));
  const NestedStop abort{stop};
  Planner planner{source, {.span = admission.max_span}, abort.token()};
  TRY(planner.skip_to(admission.resume_offset));
  TRY(run_pipeline([&] { return std::make_unique<CopyLane>(source, planner, sink, on_progress); },
                   abort.source()));
  TRY(source.check_unchanged());
  return sink.commit();
}

}  // namespace drover
