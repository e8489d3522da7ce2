#include "engine/layer/layer_patch.h"

#include "sparse/base/task.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/sink_file.h"

namespace drover {
namespace {

constexpr std::uint64_t kFanOut = 16;

class Search {
 public:
  Search(const Digester& ours, const Digester& theirs,
         std::function<Result<void>(const std::vector<Range>&)> deliver)
      : ours_{ours}, theirs_{theirs}, deliver_{std::move(deliver)} {}

  Result<void> narrow(std::span<const Range> ranges) {
    const Async answer{[&] { return theirs_(ranges); }};
    const std::vector<RangeDigest> ours = TRY(ours_(ranges));
    const std::vector<RangeDigest> theirs = TRY(answer.get());
    if (theirs.size() != ours.size()) return fail(ErrorCode::kCorrupt, "the source left out digests");
    std::vector<Range> parts;
    for (std::size_t index = 0; index < ranges.size(); ++index) {
      const Range range = ranges[index];
      if (ours[index] == theirs[index]) continue;
      if (range.length() == kBlockBytes || !ours[index].has_data() || !theirs[index].has_data()) {
        found_.assign(range, true);
        if (found_.size() == kMaxPatchRanges) TRY(deliver());
        continue;
      }
      const std::uint64_t step = round_up((range.length() + kFanOut - 1) / kFanOut, kBlockBytes);
      for (std::uint64_t begin = range.begin; begin < range.end; begin += step) {
        parts.push_back(Range::at(begin, step).clipped_to(range));
      }
      if (parts.size() + kFanOut > kMaxPatchRanges) TRY(narrow(std::exchange(parts, {})));
    }
    return parts.empty() ? Result<void>{} : narrow(parts);
  }

  Result<void> deliver() {
    std::vector<Range> ranges;
    std::exchange(found_, {}).for_each([&ranges](Range range, bool /*differs*/) { ranges.push_back(range); });
    return ranges.empty() ? Result<void>{} : deliver_(ranges);
  }

 private:
  const Digester& ours_;
  const Digester& theirs_;
  std::function<Result<void>(const std::vector<Range>&)> deliver_;
  RangeMap<bool> found_;
};

class PatchSink final : public Sink {
 public:
  explicit PatchSink(std::shared_ptr<WritableLayer> layer) : layer_{std::move(layer)} {}

  Result<Admission> open(const Offer& offer) override {
    if (offer.size == layer_->size()) return Admission{.resume_offset = stored_};
    return fail(ErrorCode::kRefused, "the layer has {} bytes, not {}", layer_->size(), offer.size);
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    TRY(store_in_layer(*layer_, intervals, data, queue, 0, BlockState::kAbsent));
    const std::uint64_t before = received_.fetch_add(data.size());
    return before % kFlushEveryBytes + data.size() >= kFlushEveryBytes ? layer_->flush() : Result<void>{};
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return fail(ErrorCode::kRefused, "a patch has nothing to compare");
  }

  Result<void> checkpoint(std::uint64_t offset) override {
    TRY(layer_->flush());
    stored_ = offset;
    return {};
  }

  Result<void> commit() override { return layer_->flush_and_compact(); }

 private:
  const std::shared_ptr<WritableLayer> layer_;
  std::atomic<std::uint64_t> received_ = 0;
  std::uint64_t stored_ = 0;
};

Result<void> store_sums(WritableLayer& layer, std::span<const Interval> intervals, Bytes data) {
  const bool keeps_some = std::ranges::count(intervals, IntervalKind::kSame, &Interval::kind) > 0;
  return layer.sums().store(sums_of(data_ranges(intervals), data),
                            keeps_some ? BlockSums::Gaps::kKeep : BlockSums::Gaps::kMayClear);
}

void record_intervals(WritableLayer& layer, std::span<const Interval> intervals, BlockState hole_state) {
  for (const auto& [range, kind] : intervals) {
    if (kind == IntervalKind::kSame) continue;
    const BlockState filled = kind == IntervalKind::kData ? BlockState::kData : BlockState::kZero;
    layer.record({range.blocks_touched(), kind == IntervalKind::kHole ? hole_state : filled});
  }
}

}  // namespace

Result<void> find_differences(Range whole, const Digester& ours, const Digester& theirs,
                              const std::function<Result<void>(const std::vector<Range>&)>& on_differences) {
  Search search{ours, theirs, on_differences};
  TRY(search.narrow({&whole, 1}));
  return search.deliver();
}

Result<void> store_in_layer(WritableLayer& layer, std::span<const Interval> intervals, Bytes data,
                            IoQueue& queue, std::uint64_t old_data_end, BlockState hole_state) {
  for (const auto& [range, kind] : intervals) {
    if (range.begin % kBlockBytes != 0 || (range.end % kBlockBytes != 0 && range.end != layer.size())) {
      return fail(ErrorCode::kInvalid, "the interval {}..{} is not made of whole blocks", range.begin,
                  range.end);
    }
  }
  const DiskReserve::Claim claim = TRY(layer.claim_space(data.size()));
  TRY(store_sums(layer, intervals, data));
  TRY(store_intervals(layer.file(), old_data_end, intervals, data, queue));
  record_intervals(layer, intervals, hole_state);
  return {};
}

Result<void> record_in_layer(WritableLayer& layer, std::span<const Interval> intervals, Bytes data,
                             BlockState hole_state) {
  TRY(store_sums(layer, intervals, data));
  record_intervals(layer, intervals, hole_state);
  return {};
}

Result<std::unique_ptr<Sink>> make_patch_sink(std::shared_ptr<WritableLayer> layer,
                                              std::span<const Range> ranges) {
  for (const Range range : ranges) layer->record({range, BlockState::kAbsent});
  TRY(layer->flush());
  for (const Range range : ranges) TRY(layer->file().discard(range));
  return std::make_unique<PatchSink>(std::move(layer));
}

}  // namespace drover
