#include "engine/layer/layer_scan.h"

#include <tuple>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/hash.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::size_t kBatchBlocks = kBatchDataBytes / kBlockBytes;

using BlockVisitor = std::function<Result<void>(std::vector<BlockSum>&)>;

// Visits the data blocks in `ranges`, a batch at a time, with their stored sums.
Result<void> for_each_batch(const Layer& layer, std::span<const Range> ranges, const std::stop_token& stop,
                            const BlockVisitor& visit) {
  CHECK(layer.sums != nullptr);
  std::vector<BlockSum> blocks;
  const auto deliver = [&]() -> Result<void> {
    if (stop.stop_requested()) return cancelled();
    const std::vector<std::uint64_t> stored = TRY(layer.sums->load(blocks));
    for (std::size_t index = 0; index < blocks.size(); ++index) blocks[index].sum = stored[index];
    TRY(visit(blocks));
    blocks.clear();
    return {};
  };
  Result<void> outcome;
  for (const Range range : ranges) {
    layer.map.tile(range, [&](Range piece, std::optional<BlockState> state) {
      for (; state == BlockState::kData && !piece.empty() && outcome; piece.begin += kBlockBytes) {
        blocks.push_back({piece.begin});
        if (blocks.size() == kBatchBlocks) outcome = deliver();
      }
      return static_cast<bool>(outcome);
    });
    TRY(outcome);
  }
  return deliver();
}

class BlockReader {
 public:
  explicit BlockReader(const Layer& layer) : layer_{layer} {}

  // The sums of what the file holds now.
  Result<std::vector<BlockSum>> read(std::span<const BlockSum> blocks) {
    std::vector<Interval> runs;
    for (const BlockSum& block : blocks) {
      append_interval(runs, {Range::at(block.offset, kBlockBytes), IntervalKind::kData});
    }
    const std::vector<Range> ranges = data_ranges(runs);
    const MutableBytes data = buffer_.bytes().first(total_length(ranges));
    TRY(queue_.read(requests_for(*layer_.file, ranges, data)));
    return sums_of(ranges, data);
  }

  // Fills in the unknown sums among `blocks`, and returns those.
  Result<std::vector<BlockSum>> learn(std::vector<BlockSum>& blocks) {
    std::vector<BlockSum> unknown;
    std::ranges::copy_if(blocks, std::back_inserter(unknown),
                         [](BlockSum block) { return block.sum == kUnknownSum; });
    std::vector<BlockSum> learned = TRY(read(unknown));
    auto next = learned.begin();
    for (BlockSum& block : blocks) {
      if (block.sum == kUnknownSum) block = *next++;
    }
    return learned;
  }

 private:
  const Layer& layer_;
  AlignedBuffer buffer_{kBatchDataBytes};
  IoQueue queue_;
};

// A difference of two hashes, so that a run of zeros adds up to the same however it is cut.
std::uint64_t weight_of_zeros(Range range) {
  return checksum64(ByteWriter{}.put(range.end).bytes()) - checksum64(ByteWriter{}.put(range.begin).bytes());
}

Range whole_of(const Layer& layer) { return Range{0, layer.size}.blocks_touched(); }

}  // namespace

Result<void> complete_sums(const Layer& layer, const std::stop_token& stop) {
  BlockReader reader{layer};
  TRY(for_each_batch(layer, std::array{whole_of(layer)}, stop,
                     [&](std::vector<BlockSum>& blocks) -> Result<void> {
                       return layer.sums->store(TRY(reader.learn(blocks)));
                     }));
  return layer.sums->mark_complete();
}

Result<std::vector<RangeDigest>> digest_ranges(const Layer& layer, std::span<const Range> ranges,
                                               const std::stop_token& stop) {
  std::vector<std::uint64_t> totals(ranges.size());
  std::vector<RangeDigest> digests(ranges.size());
  BlockReader reader{layer};
  std::size_t index = 0;
  TRY(for_each_batch(layer, ranges, stop, [&](std::vector<BlockSum>& blocks) -> Result<void> {
    const std::vector<BlockSum> learned = TRY(reader.learn(blocks));
    // A replica on a full disk can still be copied.
    if (!layer.sums->must_have_all()) std::ignore = layer.sums->store(learned);
    for (const auto& [offset, sum] : blocks) {
      while (ranges[index].end <= offset) ++index;
      totals[index] += sum == kZeroBlockSum ? weight_of_zeros(Range::at(offset, kBlockBytes)) : sum;
      if (sum != kZeroBlockSum) digests[index].value = 1;
    }
    return {};
  }));
  for (index = 0; index < ranges.size(); ++index) {
    layer.map.tile(ranges[index], [&](Range piece, std::optional<BlockState> state) {
      if (state == BlockState::kZero) totals[index] += weight_of_zeros(piece);
      return true;
    });
    digests[index].value |= totals[index] << 1;
  }
  return digests;
}

Result<void> find_damage(const Layer& layer, Range range,
                         const std::function<Result<void>(std::span<const BlockSum>)>& on_damage,
                         const std::stop_token& stop) {
  BlockReader reader{layer};
  const auto check = [&](std::vector<BlockSum>& blocks) -> Result<void> {
    const auto all = reader.read(blocks);
    std::vector<BlockSum> damaged;
    std::vector<BlockSum> learned;
    for (std::size_t index = 0; index < blocks.size(); ++index) {
      const Result<std::vector<BlockSum>> one =
          all ? std::vector{(*all)[index]} : reader.read({&blocks[index], 1});
      if (one && blocks[index].sum == kUnknownSum && !layer.sums->must_have_all()) {
        learned.push_back(one->front());
      } else if (!one || blocks[index].sum != one->front().sum) {
        damaged.push_back(blocks[index]);
      }
    }
    std::ignore = layer.sums->store(learned);
    return damaged.empty() ? Result<void>{} : on_damage(damaged);
  };
  return for_each_batch(layer, std::array{whole_of(layer).clipped_to(range)}, stop, check);
}

// A block that cannot be read is left to the reads that come later, which repair it.
Result<void> for_each_mismatch(const Layer& layer, std::span<const Range> ranges,
                               const std::function<void(BlockSum, std::uint64_t)>& on_mismatch) {
  if (ranges.empty()) return {};
  BlockReader reader{layer};
  return for_each_batch(layer, ranges, {}, [&](std::vector<BlockSum>& blocks) -> Result<void> {
    const auto all = reader.read(blocks);
    for (std::size_t index = 0; index < blocks.size(); ++index) {
      const Result<std::vector<BlockSum>> one =
          all ? std::vector{(*all)[index]} : reader.read({&blocks[index], 1});
      if (one && one->front().sum != blocks[index].sum) on_mismatch(blocks[index], one->front().sum);
    }
    return {};
  });
}

std::uint64_t data_bytes_in(const BlockMap& map, Range range) {
  std::uint64_t bytes = 0;
  map.tile(range, [&bytes](Range piece, std::optional<BlockState> state) {
    if (state == BlockState::kData) bytes += piece.length();
    return true;
  });
  return bytes;
}

}  // namespace drover
