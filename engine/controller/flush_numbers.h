#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include "sparse/base/mutex.h"

namespace drover {

inline void raise_atomic(std::atomic<std::uint64_t>& value, std::uint64_t to) {
  for (std::uint64_t seen = value; seen < to && !value.compare_exchange_weak(seen, to);) {
  }
}

// Numbers a volume's flushes, so that each covers all the writes and changes that those with lower numbers
// do. A replica that has stored a number therefore holds all of those. Safe from any task.
class FlushNumbers {
 public:
  // No later number is at or below one that a replica has stored.
  void raise_to(std::uint64_t stored) {
    const MutexLock lock{mutex_};
    latest_ = std::max(latest_, stored);
  }

  std::uint64_t next() {
    const MutexLock lock{mutex_};
    return ++latest_;
  }

  // `writes` counts those that were acknowledged before the flush. If that has not risen, the number stays,
  // and the replicas have nothing to store.
  std::uint64_t covering(std::uint64_t writes) {
    const MutexLock lock{mutex_};
    if (writes > covered_writes_) ++latest_;
    covered_writes_ = std::max(covered_writes_, writes);
    return latest_;
  }

  // The highest that every member has stored, or zero if none has been since the last election.
  std::uint64_t completed() const { return completed_; }
  void note_completed(std::uint64_t number) { raise_atomic(completed_, number); }
  void note_election() { completed_ = 0; }

 private:
  std::atomic<std::uint64_t> completed_ = 0;
  Mutex mutex_;
  std::uint64_t latest_ GUARDED_BY(mutex_) = 1;
  std::uint64_t covered_writes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
