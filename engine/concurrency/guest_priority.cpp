#include "engine/concurrency/guest_priority.h"

namespace drover {
namespace {

// Longer than a busy guest pauses between requests, and so short that one which seldom asks costs little.
constexpr Duration kGuestLingers = std::chrono::milliseconds{20};
// A batch then delays a request by about as long as the request takes, and few requests meet one.
constexpr std::uint64_t kYieldingRate = 128 * kMiB;
constexpr std::uint64_t kYieldingBatchBytes = 128 * kKiB;

RateLimiter fresh_pace() { return RateLimiter{kYieldingRate, Duration::zero()}; }

}  // namespace

GuestPriority::GuestPriority() : pace_{fresh_pace()} {}

bool GuestPriority::is_guest_at_work() const {
  return monotonic_now() - last_request_.load(std::memory_order_relaxed) < kGuestLingers;
}

std::uint64_t GuestPriority::largest_batch() const {
  return is_guest_at_work() ? kYieldingBatchBytes : kMaxContentBytes;
}

void GuestPriority::await_turn(std::uint64_t bytes) {
  if (!is_guest_at_work()) return;
  MutexLock lock{mutex_};
  const Clock::time_point due = pace_.admit(bytes, monotonic_now());
  lock.unlock();
  while (monotonic_now() < due) {
    if (!is_guest_at_work()) {
      // What goes early must not be paid for when the guest is back.
      lock.lock();
      pace_ = fresh_pace();
      return;
    }
    std::ignore = sleep_until(std::min(due, monotonic_now() + kGuestLingers), {});
  }
}

}  // namespace drover
