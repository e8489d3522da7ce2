#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>

namespace drover {

// Counts the source's data bytes once each, against a total that is fixed at the start.
struct Progress {
  std::uint64_t done = 0;
  std::uint64_t total = 0;

  // At most 99: only a commit earns 100.
  int percent() const { return total == 0 ? 0 : static_cast<int>(std::min(done, total) * 99 / total); }
};

// Called from a transfer's threads, one call at a time.
using ProgressHandler = std::function<void(Progress)>;

inline void ignore_progress(Progress /*progress*/) {}

// What one piece of a transfer has moved.
struct Traffic {
  std::uint64_t data_bytes = 0;
  std::uint64_t wire_bytes = 0;
};

// Called from a transfer's threads, several at once.
using TrafficHandler = std::function<void(Traffic)>;

inline void ignore_traffic(Traffic /*traffic*/) {}

}  // namespace drover
