#pragma once

#include <span>

#include "engine/head/recent_writes.h"

namespace drover {

// The regions of a head that may be overwritten in place, as in the write-intent bitmap of md and DRBD. A
// region is here only once the journal has it, so after a crash no other block can differ from its checksum.
class WriteIntents {
 public:
  // Counts a write as under way, if all of `ranges` are covered. They are in order.
  bool begin_write(std::span<const Range> ranges);
  void end_write(std::span<const Range> ranges);

  // The regions that `ranges` still need. A sequential writer gets some more ahead of it.
  std::vector<Range> missing_for(std::span<const Range> ranges) const;
  void add(std::span<const Range> regions);

  // For a checkpoint that has yet to sync. They keep the regions that are being written to, and the first
  // also those that have been since the last call.
  void clear_quiet();
  void clear_all();

  // Recovery reads the data in the regions, so there is a limit to them.
  bool is_over_limit() const;
  const RangeSet& regions() const { return regions_; }

 private:
  RangeSet regions_;
  RangeSet written_;
  std::uint64_t bytes_ = 0;
  std::vector<Range> under_way_;
};

}  // namespace drover
