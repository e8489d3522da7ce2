#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "engine/head/journaled_head.h"
#include "engine/layer/chain_view.h"
#include "sparse/transfer/interval.h"

namespace drover {

// The volume as a guest sees it: a writable head over a view of its ancestors. Any byte offset works, and
// every block that has a checksum is checked. Safe from any thread.
class LiveChain {
 public:
  LiveChain(std::shared_ptr<const ChainView> below, std::unique_ptr<Head> head)
      : below_{std::move(below)}, head_{std::move(head)} {}

  const std::shared_ptr<const ChainView>& below() const { return below_; }
  // Only while no other call is under way.
  void set_below(std::shared_ptr<const ChainView> below);
  Head& head() const { return *head_; }
  WritableLayer& head_layer() const { return head_->layer(); }
  // Null in format 1.
  JournaledHead* journaled_head() const { return dynamic_cast<JournaledHead*>(head_.get()); }
  // To be called before blocks below that the head covers are freed. Reads that are under way, and may have
  // begun before the head covered them, then start over; so no pause is needed.
  void note_reclaim() { ++reclaims_; }

  Result<void> check_bounds(std::uint64_t offset, std::uint64_t length) const;
  Result<void> read(std::uint64_t offset, MutableBytes into);
  // False if that would have to wait for the disk, or fail.
  bool read_if_cached(std::uint64_t offset, MutableBytes into);
  // A full disk, or damage in the rest of a block, fails the next two before they change anything.
  IoOutcome write(std::uint64_t offset, Bytes data);
  // Serves trim as well: a trimmed range reads as zeros, so every replica agrees on it.
  IoOutcome write_zeros(Range range, Space space);
  // Of whole blocks. Nothing if it would have to wait for a read or a sync.
  std::optional<IoOutcome> write_at_once(std::uint64_t offset, Bytes data);

  // Up to `limit` intervals of kData or kHole that tile `range` from its start.
  Result<std::vector<Interval>> layout(Range range, std::size_t limit) const;
  // The parts of `range` that a read would take from `file`.
  std::vector<Range> ranges_in(const File& file, Range range) const;
  // Whether the guest can see data that is not the backing file's.
  bool holds_data() const;

  // For checks and repairs. The first gives the pieces that tile `range` from its start, until it gets false.
  void for_each_piece(Range range, const std::function<bool(const Piece&)>& visit) const;
  // Reads and checks a piece that is data. Hold its blocks in the head's `changing` to trust a failure.
  Result<void> read_piece(const Piece& piece, MutableBytes into, ReadFrom from);
  // The stored sums of such a piece, which are unknown if its file has none.
  Result<std::vector<std::uint64_t>> sums_of_piece(const Piece& piece);
  // After the sums of a layer below have been changed in its file.
  void forget_sums(const Piece& piece);

 private:
  struct Plan;

  template <class Visitor>
  void tile(Range range, Visitor visitor) const;
  Result<void> read_range(std::uint64_t offset, MutableBytes into, ReadFrom from);
  Result<void> read_locked(std::uint64_t offset, MutableBytes into);
  IoOutcome change(Range range, std::optional<Bytes> data, Space space);
  IoOutcome plan_change(Range range, std::optional<Bytes> data, Plan& plan);
  IoOutcome plan_inside_block(Range range, std::optional<Bytes> data, Plan& plan);
  void plan_blocks(std::uint64_t offset, Bytes data, HeadChange& change) const;
  Result<DiskReserve::Claim> claim_space(Range blocks) const;

  std::shared_ptr<const ChainView> below_;
  SumCache sums_below_;
  const std::unique_ptr<Head> head_;
  std::atomic<std::uint64_t> reclaims_ = 0;
};

}  // namespace drover
