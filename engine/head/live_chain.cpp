#include "engine/head/live_chain.h"

#include <algorithm>
#include <list>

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

struct LiveChain::Plan {
  HeadChange change;
  std::list<std::string> merged_blocks;
};

template <class Visitor>
void LiveChain::tile(Range range, Visitor visitor) const {
  constexpr std::size_t kExtentsPerLock = 256;
  while (!range.empty()) {
    for (const auto& [piece, state] : head_layer().extents(range, kExtentsPerLock)) {
      const bool go_on = state == BlockState::kAbsent ? below_->tile(piece, std::ref(visitor))
                                                      : visitor(Piece{piece, state, &head_layer().file()});
      if (!go_on) return;
      range.begin = piece.end;
    }
  }
}

void LiveChain::for_each_piece(Range range, const std::function<bool(const Piece&)>& visit) const {
  tile(range, visit);
}

void LiveChain::set_below(std::shared_ptr<const ChainView> below) {
  if (below != below_) sums_below_.forget_all();
  below_ = std::move(below);
}

Result<void> LiveChain::check_bounds(std::uint64_t offset, std::uint64_t length) const {
  if (fits_within(offset, length, head_layer().size())) return {};
  return fail(ErrorCode::kInvalid, "{} bytes at {} lie outside the volume of {} bytes", length, offset,
              head_layer().size());
}

// Reading.

Result<void> LiveChain::read_piece(const Piece& piece, MutableBytes into, ReadFrom from) {
  if (piece.file == &head_layer().file()) return head_->read(piece.range.begin, into, from);
  TRY(read_file(*piece.file, piece.range.begin, into, from));
  BlockSums* const sums = below_->sums_of(piece.file);
  if (sums == nullptr) return {};
  // A sum that was missing may have been taken, or have arrived, since its page was read.
  if (!sums->must_have_all() && TRY(has_unknown_sum(sums_below_, *sums, piece.range, from)))
    forget_sums(piece);
  return verify_blocks(sums_below_, *sums, *piece.file, piece.range.begin, into, from);
}

void LiveChain::forget_sums(const Piece& piece) {
  if (piece.state != BlockState::kData || piece.file == &head_layer().file()) return;
  if (const BlockSums* sums = below_->sums_of(piece.file)) sums_below_.forget(*sums, piece.range);
}

Result<std::vector<std::uint64_t>> LiveChain::sums_of_piece(const Piece& piece) {
  std::vector<std::uint64_t> stored(blocks_in(piece.range.length()), kUnknownSum);
  if (piece.file == &head_layer().file()) {
    if (JournaledHead* journaled = journaled_head()) TRY(journaled->load_sums(piece.range.begin, stored));
  } else if (BlockSums* sums = below_->sums_of(piece.file)) {
    forget_sums(piece);
    TRY(sums_below_.load(*sums, piece.range.begin, stored, ReadFrom::kAnywhere));
  }
  return stored;
}

Result<void> LiveChain::read_range(std::uint64_t offset, MutableBytes into, ReadFrom from) {
  const Range range = Range::at(offset, into.size());
  // Only whole blocks can be checked.
  if (const Range blocks = range.blocks_touched().clipped_to({0, head_layer().size()}); blocks != range) {
    std::vector<std::byte> widened(blocks.length());
    TRY(read_range(blocks.begin, widened, from));
    copy_bytes(Bytes{widened}.subspan(offset - blocks.begin, into.size()), into);
    return {};
  }
  Result<void> outcome;
  tile(range, [&](const Piece& piece) {
    const MutableBytes part = into.subspan(piece.range.begin - offset, piece.range.length());
    piece.state == BlockState::kData ? void(outcome = read_piece(piece, part, from)) : fill_with_zeros(part);
    return static_cast<bool>(outcome);
  });
  return outcome;
}

// Nothing writes to the blocks meanwhile, and nothing frees what the head does not cover.
Result<void> LiveChain::read_locked(std::uint64_t offset, MutableBytes into) {
  Result<void> outcome = read_range(offset, into, ReadFrom::kAnywhere);
  if (outcome || outcome.error().code() != ErrorCode::kCorrupt) return outcome;
  tile(Range::at(offset, into.size()), [this](const Piece& piece) {
    forget_sums(piece);
    return true;
  });
  return read_range(offset, into, ReadFrom::kAnywhere);
}

Result<void> LiveChain::read(std::uint64_t offset, MutableBytes into) {
  TRY(check_bounds(offset, into.size()));
  const std::uint64_t reclaims = reclaims_;
  Result<void> outcome = read_range(offset, into, ReadFrom::kAnywhere);
  if (outcome ? reclaims_ == reclaims : outcome.error().code() != ErrorCode::kCorrupt) return outcome;
  const RangeLocks::Guard guard{head_->changing, Range::at(offset, into.size()).blocks_touched()};
  return read_locked(offset, into);
}

bool LiveChain::read_if_cached(std::uint64_t offset, MutableBytes into) {
  const std::uint64_t reclaims = reclaims_;
  return check_bounds(offset, into.size()) && read_range(offset, into, ReadFrom::kMemory) &&
         reclaims_ == reclaims;
}

// Writing.

IoOutcome LiveChain::write(std::uint64_t offset, Bytes data) {
  return change(Range::at(offset, data.size()), data, Space::kRelease);
}

IoOutcome LiveChain::write_zeros(Range range, Space space) { return change(range, std::nullopt, space); }

std::optional<IoOutcome> LiveChain::write_at_once(std::uint64_t offset, Bytes data) {
  if (!check_bounds(offset, data.size()) || !head_layer().check_writable()) return std::nullopt;
  const Range range = Range::at(offset, data.size());
  const RangeLocks::Guard guard{head_->changing, range};
  Plan plan;
  if (IoOutcome planned = plan_change(range, data, plan); !planned) return planned;
  return head_->apply(plan.change, ReadFrom::kMemory);
}

// Without `data` it writes zeros.
IoOutcome LiveChain::change(Range range, std::optional<Bytes> data, Space space) {
  TRY_OR_REJECT(check_bounds(range.begin, range.length()));
  while (true) {
    TRY(head_layer().check_writable());
    Plan plan{{.space = space}};
    {
      const RangeLocks::Guard guard{head_->changing, range.blocks_touched()};
      if (IoOutcome planned = plan_change(range, data, plan); !planned) return planned;
      if (std::optional<IoOutcome> outcome = head_->apply(plan.change, ReadFrom::kAnywhere)) return *outcome;
    }
    if (const Result<void> prepared = head_->prepare(plan.change); !prepared)
      return head_layer().check_writable() ? IoOutcome::rejected(prepared.error()) : prepared.error();
  }
}

IoOutcome LiveChain::plan_change(Range range, std::optional<Bytes> data, Plan& plan) {
  const auto part_of = [&](Range part) {
    return data ? std::optional{data->subspan(part.begin - range.begin, part.length())} : std::nullopt;
  };
  const auto [front, whole, back] = split_at_blocks(range);
  HeadChange& change = plan.change;
  change.blocks = range.blocks_touched();
  if (IoOutcome merged = plan_inside_block(front, part_of(front), plan); !merged) return merged;
  if (const std::optional<Bytes> middle = part_of(whole)) {
    plan_blocks(whole.begin, *middle, change);
  } else {
    change.zeros = whole;
    for (const auto& [piece, state] : head_layer().extents(whole)) {
      if (state == BlockState::kData) change.overwritten.push_back(piece);
    }
  }
  if (IoOutcome merged = plan_inside_block(back, part_of(back), plan); !merged) return merged;
  // A trim is how a guest frees space, so its ends may use the reserve.
  if (data ? std::ranges::any_of(change.writes, &HeadChange::Write::is_fresh)
           : change.space == Space::kKeepAllocated)
    change.claim = TRY_OR_REJECT(claim_space(change.blocks));
  return IoOutcome::applied();
}

void LiveChain::plan_blocks(std::uint64_t offset, Bytes data, HeadChange& change) const {
  for (const auto& [range, state] : head_layer().extents(Range::at(offset, data.size()))) {
    change.writes.push_back(
        {range.begin, data.subspan(range.begin - offset, range.length()), state != BlockState::kData});
    if (state == BlockState::kData) change.overwritten.push_back(range.blocks_touched());
  }
}

// The rest of the block is checked, or its damage would get a fresh checksum.
IoOutcome LiveChain::plan_inside_block(Range range, std::optional<Bytes> data, Plan& plan) {
  if (range.empty()) return IoOutcome::applied();
  const Range block = range.blocks_touched().clipped_to({0, head_layer().size()});
  const MutableBytes merged = mutable_bytes_of(plan.merged_blocks.emplace_back(block.length(), '\0'));
  if (const Result<void> old = range == block ? Result<void>{} : read_locked(block.begin, merged); !old)
    return IoOutcome::damaged(old.error());
  const MutableBytes part = merged.subspan(range.begin - block.begin, range.length());
  data ? copy_bytes(*data, part) : fill_with_zeros(part);
  plan_blocks(block.begin, merged, plan.change);
  return IoOutcome::applied();
}

// For those of `blocks` that have no space in the head.
Result<DiskReserve::Claim> LiveChain::claim_space(Range blocks) const {
  WritableLayer& head = head_layer();
  const std::vector<Extent> extents = head.extents(blocks);
  std::uint64_t bytes = 0;
  for (const auto& [range, state] : extents) bytes += state == BlockState::kData ? 0 : range.length();
  if (Result<DiskReserve::Claim> claim = head.claim_space(bytes)) return claim;
  // Zeros that were kept allocated have theirs already. Only the filesystem knows which, and asking is slow.
  for (const auto& [range, state] : extents) {
    if (state != BlockState::kZero) continue;
    TRY(for_each_allocated(head.file(), range, Reserved::kIsData, [&bytes](Range kept) -> Result<void> {
      bytes -= kept.length();
      return {};
    }));
  }
  return head.claim_space(bytes);
}

// The layout.

Result<std::vector<Interval>> LiveChain::layout(Range range, std::size_t limit) const {
  TRY(check_bounds(range.begin, range.length()));
  std::vector<Interval> intervals;
  tile(range, [&](const Piece& piece) {
    append_interval(intervals, {piece.range, piece.state == BlockState::kData ? IntervalKind::kData
                                                                              : IntervalKind::kHole});
    // One more than wanted, so that the last one kept is at its full length.
    return intervals.size() <= limit;
  });
  if (intervals.size() > limit) intervals.pop_back();
  return intervals;
}

std::vector<Range> LiveChain::ranges_in(const File& file, Range range) const {
  std::vector<Range> ranges;
  tile(range.clipped_to({0, head_layer().size()}), [&](const Piece& piece) {
    if (piece.state == BlockState::kData && piece.file == &file) ranges.push_back(piece.range);
    return true;
  });
  return ranges;
}

bool LiveChain::holds_data() const {
  bool found = false;
  tile({0, head_layer().size()}, [&](const Piece& piece) {
    found = piece.state == BlockState::kData && piece.file != below_->backing();
    return !found;
  });
  return found;
}

}  // namespace drover
