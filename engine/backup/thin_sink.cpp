#include "engine/backup/thin_sink.h"

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/task_local.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

std::vector<Range> zero_blocks_in(std::span<const Interval> intervals, Bytes data) {
  std::vector<Range> zeros;
  for (const Range block : cut_at_multiples(data_ranges(intervals), kBlockBytes)) {
    if (is_all_zero(data.first(block.length()))) zeros.push_back(block);
    data = data.subspan(block.length());
  }
  return zeros;
}

constexpr TaskLocal<std::unique_ptr<AlignedBuffer>> kBufferOfTask;

class ThinSink final : public Sink {
 public:
  explicit ThinSink(Sink& sink) : sink_{sink} {}

  Result<Admission> open(const Offer& offer) override { return sink_.open(offer); }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    const std::vector<Range> zeros = zero_blocks_in(intervals, data);
    if (zeros.empty()) return sink_.store(intervals, data, queue);
    // Fresh memory for each batch would cost more than the copy.
    std::unique_ptr<AlignedBuffer>& buffer = kBufferOfTask.get_or_create();
    if (!buffer || buffer->bytes().size() < data.size())
      buffer = std::make_unique<AlignedBuffer>(round_up(data.size(), kBatchDataBytes));
    Batch batch{{intervals.begin(), intervals.end()}, buffer->bytes().first(data.size())};
    std::memcpy(batch.data.data(), data.data(), data.size());
    withdraw_data(batch, zeros, IntervalKind::kHole);
    return sink_.store(batch.intervals, batch.data, queue);
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    return sink_.read(ranges, into, queue);
  }
  Result<void> checkpoint(std::uint64_t offset) override { return sink_.checkpoint(offset); }
  Result<void> commit() override { return sink_.commit(); }

 private:
  Sink& sink_;
};

}  // namespace

std::unique_ptr<Sink> make_thin_sink(Sink& sink) { return std::make_unique<ThinSink>(sink); }

}  // namespace drover
