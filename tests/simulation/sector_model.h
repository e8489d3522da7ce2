#pragma once

#include <list>
#include <span>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/range.h"
#include "sparse/base/result.h"

// What a volume may hold, sector by sector. Each write fills its sectors with its own stamp and their
// numbers, so a sector says which write it is from, and a large volume is cheap to model.
namespace drover {

using Stamp = std::uint32_t;
inline constexpr Stamp kZeroStamp = 0;
// Of a sector that is torn or misplaced.
inline constexpr Stamp kGarbageStamp = UINT32_MAX;

std::vector<std::byte> stamped_data(Range range, Stamp stamp);
std::vector<Stamp> stamps_in(std::uint64_t offset, Bytes data);

// Changes that are under way at one time must not overlap.
class SectorModel {
 public:
  // Acknowledged writes are certain for as long as the client has seen no error, and its controller lives.
  enum class Certain : std::uint8_t { kAcknowledged, kDurable };

  explicit SectorModel(std::uint64_t max_size);

  // Gives the change's number. Until it is acknowledged, its sectors may have either content.
  std::uint64_t begin_change(Range range, Stamp stamp);
  void acknowledge(std::uint64_t change, bool is_durable);
  // A flush covers what was acknowledged before it began.
  std::uint64_t begin_flush() { return ++clock_; }
  void end_flush(std::uint64_t began);
  // For a model that is copied from a snapshot's: as what was certain in that.
  void make_durable(Certain certain);

  std::vector<Range> unflushed_ranges() const;
  // Takes what has been read back and flushed as the truth. It must cover unflushed_ranges().
  void settle(std::uint64_t offset, std::span<const Stamp> seen);
  void forget_changes() { changes_.clear(); }

  Result<void> check(std::uint64_t offset, std::span<const Stamp> seen, Certain certain) const;

 private:
  struct Change {
    std::uint64_t number = 0;
    Range sectors;
    Stamp stamp = kZeroStamp;
    std::uint64_t acknowledged_at = UINT64_MAX;
    bool is_durable = false;

    bool is(Certain certain) const {
      return is_durable || (certain == Certain::kAcknowledged && acknowledged_at != UINT64_MAX);
    }
  };

  std::vector<Stamp> flushed_;
  std::list<Change> changes_;  // Since then, oldest first.
  std::uint64_t clock_ = 0;
};

}  // namespace drover
