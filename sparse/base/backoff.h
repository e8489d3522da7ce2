#pragma once

#include <algorithm>

#include "sparse/base/time.h"

namespace drover {

// Exponential backoff: each delay is longer than the one before by a factor, up to a limit.
struct BackoffPolicy {
  Duration first;
  Duration longest;
  double factor = 2;

  Duration delay_after(std::uint64_t earlier_delays) const;
};

class Backoff {
 public:
  explicit Backoff(BackoffPolicy policy) : policy_{policy} {}

  Duration next_delay() { return policy_.delay_after(delays_++); }
  // Fails only if stopped.
  Result<void> wait(const std::stop_token& stop) { return sleep_until(monotonic_now() + next_delay(), stop); }
  void reset() { delays_ = 0; }

 private:
  BackoffPolicy policy_;
  std::uint64_t delays_ = 0;
};

// Repeats `attempt` for up to `timeout`, while it fails with kUnavailable. It gives the last result.
template <class Attempt>
auto retry_while_unavailable(BackoffPolicy policy, Duration timeout, const std::stop_token& stop,
                             const Attempt& attempt) -> decltype(attempt()) {
  const Clock::time_point deadline = monotonic_now() + timeout;
  for (Backoff backoff{policy};;) {
    const bool is_last = monotonic_now() >= deadline;
    auto result = attempt();
    if (result || result.error().code() != ErrorCode::kUnavailable || is_last) return result;
    TRY(sleep_until(std::min(deadline, monotonic_now() + backoff.next_delay()), stop));
  }
}

}  // namespace drover
