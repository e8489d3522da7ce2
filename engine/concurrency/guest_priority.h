#pragma once

#include <atomic>

#include "sparse/base/mutex.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// Lets a guest's requests go before background copies. While a guest is at work, the copies of a replica
// together move small batches at a fixed pace; otherwise nothing holds them back. Safe from any thread.
class GuestPriority {
 public:
  GuestPriority();

  void note_request() { last_request_.store(monotonic_now(), std::memory_order_relaxed); }

  std::uint64_t largest_batch() const;
  // Before a copy reads `bytes`. The wait is short.
  void await_turn(std::uint64_t bytes);

 private:
  bool is_guest_at_work() const;

  std::atomic<Clock::time_point> last_request_{};
  Mutex mutex_;
  RateLimiter pace_;
};

}  // namespace drover
