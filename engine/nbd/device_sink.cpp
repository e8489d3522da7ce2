#include "engine/nbd/device_sink.h"

#include <algorithm>
#include <latch>

namespace drover {
namespace {

class BlankDeviceSink final : public Sink {
 public:
  explicit BlankDeviceSink(BlockDevice& device) : device_{device} {}

  Result<Admission> open(const Offer& offer) override {
    if (offer.size <= device_.size()) return Admission{};
    return fail(ErrorCode::kRefused, "{} bytes do not fit a volume of {}", offer.size, device_.size());
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& /*queue*/) override {
    std::vector<Result<void>> outcomes(std::ranges::count(intervals, IntervalKind::kData, &Interval::kind));
    // Shared, since the last completion is still inside it when the wait ends.
    const auto written = std::make_shared<std::latch>(std::ssize(outcomes));
    MutableBytes rest{const_cast<std::byte*>(data.data()), data.size()};  // A write only reads them.
    for (auto outcome = outcomes.begin(); const auto& [range, kind] : intervals) {
      if (kind != IntervalKind::kData) continue;
      device_.submit({BlockOperation::kWrite, range, rest.first(range.length())},
                     [written, slot = outcome++](Result<void> result) {
                       *slot = std::move(result);
                       written->count_down();
                     });
      rest = rest.subspan(range.length());
    }
    written->wait();
    for (const Result<void>& outcome : outcomes) TRY(outcome);
    return {};
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return fail(ErrorCode::kUnsupported, "a blank device has nothing to compare");
  }

  Result<void> checkpoint(std::uint64_t /*offset*/) override { return {}; }
  Result<void> commit() override { return device_.run({BlockOperation::kFlush}); }

 private:
  BlockDevice& device_;
};

}  // namespace

std::unique_ptr<Sink> make_blank_device_sink(BlockDevice& device) {
  return std::make_unique<BlankDeviceSink>(device);
}

}  // namespace drover
