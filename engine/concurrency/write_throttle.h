#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>

#include "sparse/base/mutex.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// Shortens a pause that has to sync. A guest that writes as fast as the disk leaves as much unsynced after a
// flush as there was before it, so flushing again helps only if the guest is slowed meanwhile.
class WriteThrottle {
 public:
  struct Release {
    void operator()(WriteThrottle* throttle) const { throttle->set_rate(0); }
  };
  using Hold = std::unique_ptr<WriteThrottle, Release>;

  // What is drained.
  struct Backlog {
    // The summed cost of the writes that are not yet durable.
    std::function<std::uint64_t()> cost;
    // Makes them durable, and says how long that took.
    std::function<Result<Duration>()> flush;
  };

  // A disk's effort for a write, in bytes. Each has a part that does not depend on its length.
  static std::uint64_t cost_of(std::uint64_t data_bytes) { return 32 * kKiB + data_bytes; }

  // Flushes until little is left. Writes stay slowed until the hold ends. One caller at a time.
  Result<Hold> drain(const Backlog& backlog);
  // Waits until a write may go.
  void admit(std::uint64_t cost);
  // In cost a second. Zero while writes are not slowed.
  std::uint64_t rate() const { return rate_; }

 private:
  void set_rate(std::uint64_t rate);

  std::atomic<std::uint64_t> rate_ = 0;
  Mutex mutex_;
  CondVar changed_;
  RateLimiter limiter_ GUARDED_BY(mutex_){0};
  std::uint64_t changes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
