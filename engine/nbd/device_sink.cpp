#include "engine/nbd/device_sink.h"

#include "sparse/base/task.h"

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
    std::vector<Future<IoOutcome>> outcomes;
    MutableBytes rest{const_cast<std::byte*>(data.data()), data.size()};  // A write only reads them.
    for (const auto& [range, kind] : intervals) {
      if (kind != IntervalKind::kData) continue;
      device_.submit(
          {BlockOperation::kWrite, range, rest.first(range.length())},
          [outcome = outcomes.emplace_back()](IoOutcome result) { outcome.set(std::move(result)); });
      rest = rest.subspan(range.length());
    }
    for (const auto& outcome : outcomes) outcome.wait();
    for (const auto& outcome : outcomes) TRY(outcome.get());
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
