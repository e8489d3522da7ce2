#pragma once

#include <deque>
#include <vector>

#include "engine/device/block_device.h"
#include "engine/nbd/request_memory.h"

namespace drover {

// The changes that have been acknowledged and not yet flushed, in the order of their acknowledgement. One
// task at a time.
class ReplayLog {
 public:
  struct Entry {
    BlockRequest change;
    Payload copy;
  };

  // Of a durable change it keeps only the range, which an earlier change must not overwrite in a replay.
  static Entry entry_for(const BlockRequest& change);
  // The memory that its entry takes.
  static std::uint64_t cost_of(const BlockRequest& change);

  void append(Entry entry);
  // A flush that is sent now covers everything before this position.
  std::uint64_t end() const { return first_ + entries_.size(); }
  void discard_before(std::uint64_t position);

  bool empty() const { return entries_.empty(); }
  std::uint64_t bytes() const { return bytes_; }

  // The last version of each byte, as requests that do not overlap and that point into the log. So a replay
  // may run them in any order, and one that is cut short has undone nothing.
  std::vector<BlockRequest> net_changes() const;

 private:
  std::deque<Entry> entries_;
  std::uint64_t first_ = 0;
  std::uint64_t bytes_ = 0;
};

}  // namespace drover
