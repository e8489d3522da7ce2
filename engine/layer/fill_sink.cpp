#include "engine/layer/fill_sink.h"

#include "engine/layer/layer_patch.h"

namespace drover {
namespace {

// So that a guest that never rests slows a flatten down, but does not stop it.
constexpr Duration kLongestYield = std::chrono::milliseconds{250};
constexpr Duration kYieldStep = std::chrono::milliseconds{2};
constexpr Duration kFlushInterval = std::chrono::seconds{1};

class FillSink final : public Sink {
 public:
  explicit FillSink(std::shared_ptr<FillingLayer> layer) : layer_{std::move(layer)} {}

  Result<Admission> open(const Offer& offer) override {
    if (offer.size == layer_->size()) return Admission{.resume_offset = stored_};
    return fail(ErrorCode::kRefused, "the base has {} bytes, not {}", layer_->size(), offer.size);
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    for (const auto deadline = monotonic_now() + kLongestYield;
         layer_->fetcher().is_busy() && monotonic_now() < deadline;)
      TRY(sleep_until(monotonic_now() + kYieldStep, {}));
    TRY(layer_->store(intervals, data, queue));
    const std::uint64_t before = received_.fetch_add(data.size());
    if (before % kFlushEveryBytes + data.size() < kFlushEveryBytes && monotonic_now() < flush_due_.load())
      return {};
    flush_due_ = monotonic_now() + kFlushInterval;
    return layer_->flush();
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return fail(ErrorCode::kRefused, "a base has nothing to compare");
  }

  Result<void> checkpoint(std::uint64_t offset) override {
    stored_ = offset;
    return {};
  }

  Result<void> commit() override { return layer_->flush(); }

 private:
  const std::shared_ptr<FillingLayer> layer_;
  std::atomic<std::uint64_t> received_ = 0;
  std::atomic<Clock::time_point> flush_due_{monotonic_now() + kFlushInterval};
  std::uint64_t stored_ = 0;
};

}  // namespace

std::unique_ptr<Sink> make_fill_sink(std::shared_ptr<FillingLayer> layer) {
  return std::make_unique<FillSink>(std::move(layer));
}

}  // namespace drover
