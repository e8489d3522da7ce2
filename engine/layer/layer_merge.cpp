#include "engine/layer/layer_merge.h"

#include "sparse/base/aligned_buffer.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::uint64_t kSmallestBatchBytes = 16 * kKiB;

Result<void> record_and_flush(WritableLayer& layer, std::span<const Extent> extents, SpaceReserve& reserve) {
  for (const Extent& extent : extents) layer.record(extent);
  return reserve.with_room([&layer] { return layer.flush(); });
}

Result<void> drop_from_map(WritableLayer& layer, std::span<const Range> ranges, SpaceReserve& reserve) {
  for (const Range range : ranges) layer.record({range, BlockState::kAbsent});
  return record_and_flush(layer, {}, reserve);
}

class Mover {
 public:
  Mover(WritableLayer& donor, WritableLayer& keeper, const MergeContext& context)
      : donor_{donor}, keeper_{keeper}, context_{context} {}

  Result<void> run(const ProgressHandler& on_progress) {
    const std::uint64_t end = round_up(donor_.size(), kBlockBytes);
    for (Range rest{0, end}; !rest.empty() && !context_.stop.stop_requested();) {
      const std::vector<Extent> batch = next_batch(rest);
      if (auto copied = copy(batch); !copied) {
        if (copied.error().code() != ErrorCode::kNoSpace || !TRY(make_room(batch))) return copied;
        continue;
      }
      rest.begin = batch.back().range.end;
      on_progress({total_bytes_});
      if (step_bytes_ >= step_limit() || copied_.size() >= kExtentsPerStep) TRY(hand_over());
    }
    TRY(hand_over());
    return context_.stop.stop_requested() ? cancelled() : Result<void>{};
  }

 private:
  // A merge may use the disk's reserve, but takes no more than a batch of it at a time.
  std::uint64_t step_limit() const {
    return std::min(kBytesPerStep, context_.disk_reserve.available_bytes());
  }

  std::vector<Extent> next_batch(Range rest) const {
    std::vector<Extent> batch;
    std::uint64_t room = batch_bytes_;
    for (Extent extent : donor_.extents(rest, kBatchDataBytes / kBlockBytes)) {
      if (extent.state == BlockState::kData) {
        extent.range.end = std::min(extent.range.end, extent.range.begin + room);
        room -= extent.range.length();
      }
      batch.push_back(extent);
      if (room == 0) break;
    }
    return batch;
  }

  std::vector<Range> data_in(std::span<const Extent> extents) const {
    std::vector<Range> ranges;
    for (const auto& [range, state] : extents) {
      if (state == BlockState::kData) ranges.push_back(range.clipped_to({0, keeper_.size()}));
    }
    return ranges;
  }

  Result<void> copy(const std::vector<Extent>& batch) {
    const std::vector<Range> ranges = data_in(batch);
    const MutableBytes data = buffer_.bytes().first(total_length(ranges));
    TRY(unreadable_as_damaged(queue_.read(requests_for(donor_.file(), ranges, data))));
    const std::vector<BlockSum> sums = sums_of(ranges, data);
    TRY(donor_.sums().verify(sums, donor_.file().path()));
    TRY(keeper_.sums().store(sums));
    TRY(queue_.write(requests_for(keeper_.file(), ranges, Bytes{data})));
    std::ranges::copy_if(batch, std::back_inserter(copied_),
                         [](const Extent& extent) { return extent.state != BlockState::kAbsent; });
    step_bytes_ += data.size();
    total_bytes_ += data.size();
    return {};
  }

  // After `failed` did not fit. False if nothing more can be tried.
  Result<bool> make_room(const std::vector<Extent>& failed) {
    for (const Range range : data_in(failed)) TRY(keeper_.file().discard(range.blocks_touched()));
    if (step_bytes_ > 0) {
      TRY(hand_over());
      return true;
    }
    if (batch_bytes_ == kSmallestBatchBytes) return context_.reserve.release(SpaceReserve::kFloorBytes);
    batch_bytes_ /= 2;
    return true;
  }

  Result<void> hand_over() {
    if (copied_.empty()) return {};
    TRY(keeper_.flush());  // The slow part, before readers are held up.
    std::vector<Range> ranges;
    ranges.reserve(copied_.size());
    for (const Extent& extent : copied_) ranges.push_back(extent.range);
    const auto change = [&]() -> Result<void> {
      TRY(record_and_flush(keeper_, copied_, context_.reserve));
      TRY(context_.reserve.with_room([this] { return keeper_.confirm_map(); }));
      return drop_from_map(donor_, ranges, context_.reserve);
    };
    TRY(context_.publish(change, ranges.back().end));
    TRY(context_.reserve.with_room([this] { return donor_.confirm_map(); }));
    // The donor has nothing left between them.
    TRY(donor_.file().discard({ranges.front().begin, ranges.back().end}));
    TRY(donor_.sums().discard_before(ranges.back().end));
    copied_.clear();
    step_bytes_ = 0;
    return {};
  }

  WritableLayer& donor_;
  WritableLayer& keeper_;
  const MergeContext& context_;
  AlignedBuffer buffer_{kBatchDataBytes};
  IoQueue queue_;
  std::uint64_t batch_bytes_ = kBatchDataBytes;
  std::vector<Extent> copied_;  // In the keeper's file, but not in its map.
  std::uint64_t step_bytes_ = 0;
  std::uint64_t total_bytes_ = 0;
};

}  // namespace

std::vector<Range> hidden_ranges(const BlockMap& lower, const BlockMap& cover) {
  std::vector<Range> hidden;
  cover.for_each([&](Range covered, BlockState /*state*/) {
    lower.tile(covered, [&hidden](Range piece, std::optional<BlockState> state) {
      if (state) hidden.push_back(piece);
      return true;
    });
  });
  return hidden;
}

Result<void> prune_layer(WritableLayer& layer, std::span<const Range> ranges, const MergeContext& context) {
  while (!ranges.empty()) {
    if (context.stop.stop_requested()) return cancelled();
    const std::span<const Range> step = ranges.first(std::min(ranges.size(), kExtentsPerStep));
    TRY(context.publish([&] { return drop_from_map(layer, step, context.reserve); }, 0));
    // A hole splits an extent, for which the filesystem may need a block.
    for (const Range range : step)
      TRY(context.reserve.with_room([&] { return layer.file().discard(range); }));
    ranges = ranges.subspan(step.size());
  }
  return {};
}

Result<void> move_extents(WritableLayer& donor, WritableLayer& keeper, const MergeContext& context,
                          const ProgressHandler& on_progress) {
  CHECK(donor.size() <= keeper.size());
  return Mover{donor, keeper, context}.run(on_progress);
}

}  // namespace drover
