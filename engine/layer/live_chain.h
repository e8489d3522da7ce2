#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <vector>

#include "engine/concurrency/range_locks.h"
#include "engine/device/io_outcome.h"
#include "engine/layer/chain_view.h"
#include "engine/layer/writable_layer.h"
#include "sparse/transfer/interval.h"

namespace drover {

enum class Space : std::uint8_t { kRelease, kKeepAllocated };

// The volume as a guest sees it: a writable head over a view of its ancestors. Any byte offset works.
// Safe from any thread.
class LiveChain {
 public:
  LiveChain(std::shared_ptr<const ChainView> below, std::unique_ptr<WritableLayer> head)
      : below_{std::move(below)}, head_{std::move(head)} {}

  const std::shared_ptr<const ChainView>& below() const { return below_; }
  // Only while no other call is under way.
  void set_below(std::shared_ptr<const ChainView> below) { below_ = std::move(below); }
  WritableLayer& head() const { return *head_; }
  // To be called before blocks below that the head covers are freed. Reads that are under way, and may have
  // begun before the head covered them, then start over; so no pause is needed.
  void note_reclaim() { ++reclaims_; }

  Result<void> check_bounds(std::uint64_t offset, std::uint64_t length) const;
  Result<void> read(std::uint64_t offset, MutableBytes into) const;
  // False if that would have to wait for the disk, or fail.
  bool read_if_cached(std::uint64_t offset, MutableBytes into) const;
  // A full disk rejects the next two before they change anything, so replicas stay alike.
  IoOutcome write(std::uint64_t offset, Bytes data);
  // Serves trim as well: a trimmed range reads as zeros, so every replica agrees on it.
  IoOutcome write_zeros(Range range, Space space);

  // Up to `limit` intervals of kData or kHole that tile `range` from its start.
  Result<std::vector<Interval>> layout(Range range, std::size_t limit) const;

  // The parts of `range` that a read would take from `file`.
  std::vector<Range> ranges_in(const File& file, Range range) const;
  // Whether the guest can see data that is not the backing file's.
  bool holds_data() const;

 private:
  template <class Visitor>
  void tile(Range range, Visitor visitor) const;
  template <class Reader>
  bool read_with(Reader reader, std::uint64_t offset, MutableBytes into) const;
  Result<void> read_once(std::uint64_t offset, MutableBytes into) const;
  std::uint64_t bytes_in_head(Range range) const;

  struct Writes;
  void plan_blocks(std::uint64_t offset, Bytes data, Writes& writes) const;
  Result<void> plan_inside_block(std::uint64_t offset, Bytes data, Writes& writes) const;
  Result<DiskReserve::Claim> claim_space(Range blocks) const;
  IoOutcome carry_out(const Writes& writes, const DiskReserve::Claim& claim);

  std::shared_ptr<const ChainView> below_;
  const std::unique_ptr<WritableLayer> head_;
  // Keeps a block's bytes and its state in step, and two partial writes from each copying up the parent.
  RangeLocks changing_;
  std::atomic<std::uint64_t> reclaims_ = 0;
};

}  // namespace drover
