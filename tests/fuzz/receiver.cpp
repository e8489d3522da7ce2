// HTTP requests in both dialects.
#include "sparse/protocol/receiver.h"

#include "sparse/transfer/batch.h"
#include "tests/fuzz/fuzz.h"

namespace drover {
namespace {

// It checks what a receiver promises a sink.
class CheckingSink final : public Sink {
 public:
  Result<Admission> open(const Offer& offer) override {
    CHECK(offer.size <= kMaxContentBytes);
    // Comparing a larger one would only take long.
    if (offer.size > kGiB) return fail(ErrorCode::kRefused, "it is too large");
    size_ = offer.size;
    return Admission{.compare_until = size_};
  }
  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& /*queue*/) override {
    for (const Interval& each : intervals)
      CHECK(each.range.begin <= each.range.end && each.range.end <= size_);
    CHECK(total_length(data_ranges(intervals)) == data.size());
    return {};
  }
  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& /*queue*/) override {
    CHECK(total_length(ranges) == into.size());
    fill_with_zeros(into);
    return {};
  }
  Result<void> checkpoint(std::uint64_t /*offset*/) override { return {}; }
  Result<void> commit() override { return {}; }

 private:
  std::uint64_t size_ = 0;
};

}  // namespace

void fuzz(Bytes input) {
  // Closed connections hold their ports for a minute, so each input has another loopback address.
  static unsigned count = 0;
  const std::string host = fmt::format("127.0.0.{}", 1 + count++ % 200);
  CheckingSink sink;
  Receiver receiver{Listener::on_tcp({host, 0}).take(), sink, {.admit_ssync = true}};
  Socket client = Socket::connect({host, receiver.port()}, std::chrono::seconds{30}, {}).take();
  play_client(client, input);
  const std::stop_source stop;
  stop.request_stop();
  std::ignore = receiver.wait(stop.get_token());
}

}  // namespace drover
