#include "engine/layer/live_chain.h"

#include <array>

#include "sparse/base/log.h"

namespace drover {
namespace {

// A range as a part of one block, whole blocks, and a part of another. Any of them may be empty.
struct BlockSplit {
  Range front;
  Range whole;
  Range back;
};

BlockSplit split_at_blocks(Range range) {
  const std::uint64_t first = std::min(round_up(range.begin, kBlockBytes), range.end);
  const std::uint64_t last = std::max(round_down(range.end, kBlockBytes), first);
  return {{range.begin, first}, {first, last}, {last, range.end}};
}

}  // namespace

template <class Visitor>
void LiveChain::tile(Range range, Visitor visitor) const {
  constexpr std::size_t kExtentsPerLock = 256;
  while (!range.empty()) {
    for (const auto& [piece, state] : head_->extents(range, kExtentsPerLock)) {
      const bool go_on = state == BlockState::kAbsent ? below_->tile(piece, std::ref(visitor))
                                                      : visitor(Piece{piece, state, &head_->file()});
      if (!go_on) return;
      range.begin = piece.end;
    }
  }
}

Result<void> LiveChain::check_bounds(std::uint64_t offset, std::uint64_t length) const {
  if (fits_within(offset, length, head_->size())) return {};
  return fail(ErrorCode::kInvalid, "{} bytes at {} lie outside the volume of {} bytes", length, offset,
              head_->size());
}

Result<void> LiveChain::read(std::uint64_t offset, MutableBytes into) const {
  TRY(check_bounds(offset, into.size()));
  Result<void> outcome;
  tile(Range::at(offset, into.size()), [&](const Piece& piece) {
    const MutableBytes part = into.subspan(piece.range.begin - offset, piece.range.length());
    if (piece.state == BlockState::kData) {
      outcome = piece.file->read(piece.range.begin, part);
    } else {
      fill_with_zeros(part);
    }
    return static_cast<bool>(outcome);
  });
  return outcome;
}

Result<void> LiveChain::write(std::uint64_t offset, Bytes data) {
  TRY(check_bounds(offset, data.size()));
  TRY(head_->check_writable());
  const Range range = Range::at(offset, data.size());
  const RangeLocks::Guard guard{changing_, range.blocks_touched()};
  const auto [front, whole, back] = split_at_blocks(range);
  TRY(write_inside_block(front.begin, data.first(front.length())));
  TRY(write_blocks(whole.begin, data.subspan(front.length(), whole.length())));
  return write_inside_block(back.begin, data.last(back.length()));
}

Result<void> LiveChain::write_zeros(Range range, Space space) {
  static constexpr std::array<std::byte, kBlockBytes> kZeros{};
  TRY(check_bounds(range.begin, range.length()));
  TRY(head_->check_writable());
  const RangeLocks::Guard guard{changing_, range.blocks_touched()};
  const auto [front, whole, back] = split_at_blocks(range);
  TRY(write_inside_block(front.begin, Bytes{kZeros}.first(front.length())));
  TRY(write_inside_block(back.begin, Bytes{kZeros}.first(back.length())));
  if (whole.empty()) return {};
  head_->record({whole, BlockState::kZero});
  // The map alone makes it zeros; the hole only gives the space back.
  log_if_failed(head_->file().punch(whole));
  return space == Space::kKeepAllocated ? head_->file().reserve(whole) : Result<void>{};
}

Result<void> LiveChain::write_blocks(std::uint64_t offset, Bytes data) {
  if (data.empty()) return {};
  TRY(head_->file().write(offset, data));
  head_->record({Range::at(offset, data.size()).blocks_touched(), BlockState::kData});
  return {};
}

Result<void> LiveChain::write_inside_block(std::uint64_t offset, Bytes data) {
  if (data.empty()) return {};
  const Range block = Range::at(offset, 1).blocks_touched().clipped_to({0, head_->size()});
  if (head_->extents(block).front().state == BlockState::kData) return head_->file().write(offset, data);
  std::array<std::byte, kBlockBytes> storage{};
  const MutableBytes merged = MutableBytes{storage}.first(block.length());
  TRY(read(block.begin, merged));
  std::ranges::copy(data, merged.subspan(offset - block.begin).begin());
  return write_blocks(block.begin, merged);
}

Result<std::vector<Interval>> LiveChain::layout(Range range, std::size_t limit) const {
  TRY(check_bounds(range.begin, range.length()));
  std::vector<Interval> intervals;
  tile(range, [&](const Piece& piece) {
    append_interval(intervals, {piece.range, piece.state == BlockState::kData ? IntervalKind::kData
                                                                              : IntervalKind::kHole});
    return intervals.size() <=
           limit;  // One more than wanted, so that the last one kept is at its full length.
  });
  if (intervals.size() > limit) intervals.pop_back();
  return intervals;
}

bool LiveChain::holds_data() const {
  bool found = false;
  tile({0, head_->size()}, [&](const Piece& piece) {
    found = piece.state == BlockState::kData && piece.file != below_->backing();
    return !found;
  });
  return found;
}

}  // namespace drover
