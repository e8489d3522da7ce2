#pragma once

#include "sparse/base/mutex.h"
#include "sparse/disk/file_system.h"

namespace drover {

// A file that holds a little space back, so that on a full disk a replica can still open, flush, and do the
// work that frees space. Safe from any thread.
class SpaceReserve {
 public:
  // What moving data must leave for records.
  static constexpr std::uint64_t kFloorBytes = 256 * kKiB;

  SpaceReserve(FileSystem& fs, std::string path) : fs_{fs}, path_{std::move(path)} {}

  // Takes back what it lacks, as far as there is room.
  void refill();
  // Gives a part of it up. False if no more than `kept` is left.
  bool release(std::uint64_t kept = 0);

  // Runs `action`, and again with more room for as long as it lacks space.
  template <class Action>
  Result<void> with_room(Action action) {
    while (true) {
      Result<void> outcome = action();
      if (outcome || outcome.error().code() != ErrorCode::kNoSpace || !release()) return outcome;
    }
  }

 private:
  FileSystem& fs_;
  const std::string path_;
  Mutex mutex_;
  bool is_full_ GUARDED_BY(mutex_) = false;
};

}  // namespace drover
