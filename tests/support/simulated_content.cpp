#include "tests/support/simulated_content.h"

#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::uint64_t kTearBytes = 512;

std::vector<Range> pieces_of(Range range, std::uint64_t unit) { return cut_at_multiples({&range, 1}, unit); }

}  // namespace

std::vector<Range> SparseBytes::allocated(Range within, std::size_t limit) const {
  std::vector<Range> ranges;
  for (auto block = blocks_.lower_bound(within.begin / kBlockBytes); block != blocks_.end(); ++block) {
    const Range range = Range::at(block->first * kBlockBytes, kBlockBytes).clipped_to(within);
    if (range.empty()) break;
    if (!ranges.empty() && ranges.back().end == range.begin) {
      ranges.back().end = range.end;
    } else if (ranges.size() < limit) {
      ranges.push_back(range);
    } else {
      break;
    }
  }
  return ranges;
}

void SparseBytes::read(std::uint64_t offset, MutableBytes into) const {
  fill_with_zeros(into);
  for (const Range piece : pieces_of(Range::at(offset, into.size()), kBlockBytes)) {
    if (const auto block = blocks_.find(piece.begin / kBlockBytes); block != blocks_.end()) {
      std::memcpy(&into[piece.begin - offset], &(*block->second)[piece.begin % kBlockBytes], piece.length());
    }
  }
}

void SparseBytes::write(std::uint64_t offset, Bytes data) {
  for (const Range piece : pieces_of(Range::at(offset, data.size()), kBlockBytes)) {
    std::shared_ptr<const Block>& slot = blocks_[piece.begin / kBlockBytes];
    const auto block = slot ? std::make_shared<Block>(*slot) : std::make_shared<Block>();
    std::memcpy(&(*block)[piece.begin % kBlockBytes], &data[piece.begin - offset], piece.length());
    slot = block;
    size_ = std::max(size_, piece.end);
  }
}

void SparseBytes::punch(Range range) {
  static constexpr Block kZeros{};
  const std::uint64_t size = size_;
  for (const Range held : allocated(range, SIZE_MAX)) {
    for (const Range piece : pieces_of(held, kBlockBytes)) {
      if (piece.length() == kBlockBytes) {
        blocks_.erase(piece.begin / kBlockBytes);
      } else {
        write(piece.begin, Bytes{kZeros}.first(piece.length()));
      }
    }
  }
  size_ = size;
}

void SparseBytes::resize(std::uint64_t size) {
  punch({size, 2 * kMaxContentBytes});
  size_ = size;
}

void SimulatedContent::write(std::uint64_t offset, Bytes data) {
  visible_.write(offset, data);
  // A disk takes whole sectors, with whatever else they hold by then.
  const Range sectors{round_down(offset, kTearBytes),
                      std::min(visible_.size(), round_up(offset + data.size(), kTearBytes))};
  unsynced_.push_back({Change::Kind::kWrite, sectors, std::string(sectors.length(), '\0')});
  visible_.read(sectors.begin, mutable_bytes_of(unsynced_.back().data));
}

void SimulatedContent::punch(Range range) {
  for (const Range held : visible_.allocated(range, SIZE_MAX))
    unsynced_.push_back({Change::Kind::kPunch, held});
  visible_.punch(range);
}

void SimulatedContent::resize(std::uint64_t size) {
  visible_.resize(size);
  unsynced_.push_back({Change::Kind::kResize, {0, size}});
}

void SimulatedContent::sync() {
  durable_ = visible_;
  unsynced_.clear();
}

void SimulatedContent::flip_bit(std::uint64_t offset, int bit) {
  for (SparseBytes* bytes : {&visible_, &durable_}) {
    if (offset >= bytes->size()) continue;
    std::array<std::byte, 1> byte{};
    bytes->read(offset, byte);
    byte[0] ^= std::byte{1} << bit;
    bytes->write(offset, byte);
  }
}

void SimulatedContent::lose_power(Rng& rng) {
  // Losing all, or none, is as likely as any mix; by chance alone they would never come up.
  const std::uint64_t percent_kept = rng.one_in(2) ? 100 * rng.below(2) : rng.below(100);
  const auto survives = [&] { return rng.below(100) < percent_kept; };
  for (const auto& [kind, range, data] : unsynced_) {
    if (kind == Change::Kind::kResize) {
      if (survives()) durable_.resize(range.end);
      continue;
    }
    for (const Range piece : pieces_of(range, kind == Change::Kind::kWrite ? kTearBytes : kBlockBytes)) {
      if (!survives()) continue;
      if (kind == Change::Kind::kPunch) {
        durable_.punch(piece);
      } else {
        durable_.write(piece.begin, bytes_of(data).subspan(piece.begin - range.begin, piece.length()));
      }
    }
  }
  visible_ = durable_;
  unsynced_.clear();
}

}  // namespace drover
