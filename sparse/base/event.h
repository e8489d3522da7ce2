#pragma once

#include <stop_token>

#include "sparse/base/futex.h"
#include "sparse/base/runtime.h"

namespace drover {

// Happens once. A waiter may destroy it as soon as it has happened, and setting it never waits.
class Event {
 public:
  void set() {
    if ((state_.fetch_or(kSet) & kAwaited) != 0) futex_wake_all(&state_);
  }
  bool is_set() const { return (state_ & kSet) != 0; }

  // False if the stop or the deadline came first.
  bool wait(const std::stop_token& stop = {}, Clock::time_point deadline = kNever) const;

 private:
  static constexpr std::uint32_t kSet = 1;
  static constexpr std::uint32_t kAwaited = 2;
  // The bits above those two count stops, so that none slips in before a waiter sleeps.
  static constexpr std::uint32_t kOneStop = 4;

  mutable FutexWord state_ = 0;
};

}  // namespace drover
