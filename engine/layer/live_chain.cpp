#include "engine/layer/live_chain.h"

#include <array>
#include <list>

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

struct LiveChain::Writes {
  std::vector<std::pair<std::uint64_t, Bytes>> fresh;  // Unseen until they are recorded.
  std::vector<std::pair<std::uint64_t, Bytes>> in_place;
  std::list<std::string> merged_blocks;
};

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

template <class Reader>
bool LiveChain::read_with(Reader reader, std::uint64_t offset, MutableBytes into) const {
  bool is_read = true;
  tile(Range::at(offset, into.size()), [&](const Piece& piece) {
    const MutableBytes part = into.subspan(piece.range.begin - offset, piece.range.length());
    if (piece.state == BlockState::kData) {
      is_read = static_cast<bool>(reader(piece.file, piece.range.begin, part));
    } else {
      fill_with_zeros(part);
    }
    return is_read;
  });
  return is_read;
}

Result<void> LiveChain::read(std::uint64_t offset, MutableBytes into) const {
  TRY(check_bounds(offset, into.size()));
  const std::uint64_t reclaims = reclaims_;
  TRY(read_once(offset, into));
  if (reclaims_ == reclaims) return {};
  // The head only ever covers more, so this ends however often blocks are freed.
  const Range range = Range::at(offset, into.size());
  while (true) {
    const std::uint64_t covered = bytes_in_head(range);
    TRY(read_once(offset, into));
    if (bytes_in_head(range) == covered) return {};
  }
}

std::uint64_t LiveChain::bytes_in_head(Range range) const {
  std::uint64_t bytes = 0;
  for (const auto& [piece, state] : head_->extents(range))
    bytes += state == BlockState::kAbsent ? 0 : piece.length();
  return bytes;
}

Result<void> LiveChain::read_once(std::uint64_t offset, MutableBytes into) const {
  Result<void> outcome;
  read_with(
      [&outcome](File* file, std::uint64_t at, MutableBytes part) { return outcome = file->read(at, part); },
      offset, into);
  return outcome;
}

bool LiveChain::read_if_cached(std::uint64_t offset, MutableBytes into) const {
  const std::uint64_t reclaims = reclaims_;
  return check_bounds(offset, into.size()) && read_with(std::mem_fn(&File::read_if_cached), offset, into) &&
         reclaims_ == reclaims;
}

IoOutcome LiveChain::write(std::uint64_t offset, Bytes data) {
  TRY_OR_REJECT(check_bounds(offset, data.size()));
  TRY(head_->check_writable());
  const Range range = Range::at(offset, data.size());
  const RangeLocks::Guard guard{changing_, range.blocks_touched()};
  const auto [front, whole, back] = split_at_blocks(range);
  Writes writes;
  TRY_OR_REJECT(plan_inside_block(front.begin, data.first(front.length()), writes));
  plan_blocks(whole.begin, data.subspan(front.length(), whole.length()), writes);
  TRY_OR_REJECT(plan_inside_block(back.begin, data.last(back.length()), writes));
  return carry_out(writes, writes.fresh.empty() ? DiskReserve::Claim{}
                                                : TRY_OR_REJECT(claim_space(range.blocks_touched())));
}

// For those of `blocks` that have no space in the head.
Result<DiskReserve::Claim> LiveChain::claim_space(Range blocks) const {
  const std::vector<Extent> extents = head_->extents(blocks);
  std::uint64_t bytes = 0;
  for (const auto& [range, state] : extents) bytes += state == BlockState::kData ? 0 : range.length();
  if (Result<DiskReserve::Claim> claim = head_->claim_space(bytes)) return claim;
  // Zeros that were kept allocated have theirs already. Only the filesystem knows which, and asking is slow.
  for (const auto& [range, state] : extents) {
    if (state != BlockState::kZero) continue;
    TRY(for_each_allocated(head_->file(), range, Reserved::kIsData, [&bytes](Range kept) -> Result<void> {
      bytes -= kept.length();
      return {};
    }));
  }
  return head_->claim_space(bytes);
}

IoOutcome LiveChain::write_zeros(Range range, Space space) {
  static constexpr std::array<std::byte, kBlockBytes> kZeros{};
  TRY_OR_REJECT(check_bounds(range.begin, range.length()));
  TRY(head_->check_writable());
  const RangeLocks::Guard guard{changing_, range.blocks_touched()};
  const auto [front, whole, back] = split_at_blocks(range);
  Writes writes;
  TRY_OR_REJECT(plan_inside_block(front.begin, Bytes{kZeros}.first(front.length()), writes));
  TRY_OR_REJECT(plan_inside_block(back.begin, Bytes{kZeros}.first(back.length()), writes));
  // A trim is how a guest frees space, so its ends may use the reserve.
  const DiskReserve::Claim claim =
      space == Space::kRelease ? DiskReserve::Claim{} : TRY_OR_REJECT(claim_space(range.blocks_touched()));
  if (space == Space::kKeepAllocated) TRY_OR_REJECT(head_->file().reserve(whole));
  if (IoOutcome ends = carry_out(writes, {}); !ends) return ends;
  if (whole.empty()) return IoOutcome::applied();
  head_->record({whole, BlockState::kZero});
  // The map alone makes it zeros; the hole only gives the space back.
  if (space == Space::kRelease) log_if_failed(head_->file().discard(whole));
  return IoOutcome::applied();
}

void LiveChain::plan_blocks(std::uint64_t offset, Bytes data, Writes& writes) const {
  for (const auto& [range, state] : head_->extents(Range::at(offset, data.size()))) {
    (state == BlockState::kData ? writes.in_place : writes.fresh)
        .emplace_back(range.begin, data.subspan(range.begin - offset, range.length()));
  }
}

Result<void> LiveChain::plan_inside_block(std::uint64_t offset, Bytes data, Writes& writes) const {
  if (data.empty()) return {};
  const Range block = Range::at(offset, 1).blocks_touched().clipped_to({0, head_->size()});
  if (head_->extents(block).front().state == BlockState::kData) {
    writes.in_place.emplace_back(offset, data);
    return {};
  }
  const MutableBytes merged = mutable_bytes_of(writes.merged_blocks.emplace_back(block.length(), '\0'));
  if (data.size() < merged.size()) TRY(read(block.begin, merged));
  std::ranges::copy(data, merged.subspan(offset - block.begin).begin());
  writes.fresh.emplace_back(block.begin, merged);
  return {};
}

// What needs new space goes first.
IoOutcome LiveChain::carry_out(const Writes& writes, const DiskReserve::Claim& claim) {
  File& file = head_->file();
  const auto write_fresh = [&]() -> Result<void> {
    for (const auto& [offset, data] : writes.fresh) TRY(file.write(offset, data));
    return claim.confirm();
  };
  if (auto written = write_fresh(); !written) {
    for (const auto& [at, part] : writes.fresh)
      log_if_failed(file.discard(Range::at(at, part.size()).blocks_touched()));
    return IoOutcome::rejected(written.error());
  }
  for (const auto& [offset, data] : writes.in_place) TRY(file.write(offset, data));
  for (const auto& [offset, data] : writes.fresh)
    head_->record({Range::at(offset, data.size()).blocks_touched(), BlockState::kData});
  return IoOutcome::applied();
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

std::vector<Range> LiveChain::ranges_in(const File& file, Range range) const {
  std::vector<Range> ranges;
  tile(range.clipped_to({0, head_->size()}), [&](const Piece& piece) {
    if (piece.state == BlockState::kData && piece.file == &file) ranges.push_back(piece.range);
    return true;
  });
  return ranges;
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
