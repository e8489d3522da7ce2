#include "engine/concurrency/write_throttle.h"

#include "engine/concurrency/plug.h"

namespace drover {
namespace {

constexpr std::uint64_t kSmallBacklog = 8 * kMiB;
constexpr double kShortFlushSeconds = 0.2;
constexpr int kMaxFlushes = 5;
// Of what the disk has just delivered, so each flush takes about this much of the time of the one before.
constexpr double kGuestShare = 0.25;
// A flush may be slow for reasons that no restraint would mend.
constexpr std::uint64_t kMinWriteRate = 8 * kMiB;

}  // namespace

Result<WriteThrottle::Hold> WriteThrottle::drain(const Backlog& backlog) {
  Hold hold{this};
  std::uint64_t tolerable = kSmallBacklog;
  for (int flushes = 0; flushes < kMaxFlushes; ++flushes) {
    const std::uint64_t cost = backlog.cost();
    if (cost <= tolerable) break;
    const Duration took = std::max<Duration>(TRY(backlog.flush()), std::chrono::milliseconds{1});
    const double disk_rate = static_cast<double>(cost) / to_seconds(took);
    set_rate(std::max(kMinWriteRate, static_cast<std::uint64_t>(disk_rate * kGuestShare)));
    tolerable = std::max(kSmallBacklog, static_cast<std::uint64_t>(disk_rate * kShortFlushSeconds));
  }
  return hold;
}

void WriteThrottle::admit(std::uint64_t cost) {
  if (rate_ == 0) return;
  MutexLock lock{mutex_};
  const Clock::time_point now = monotonic_now();
  const Clock::time_point due = limiter_.admit(cost, now);
  if (due <= now) return;
  const std::uint64_t seen = changes_;
  lock.unlock();
  Plug::pull();
  lock.lock();
  changed_.wait_until(lock, {}, due, [&]() REQUIRES(mutex_) { return changes_ != seen; });
}

void WriteThrottle::set_rate(std::uint64_t rate) {
  const MutexLock lock{mutex_};
  rate_ = rate;
  limiter_ = RateLimiter{rate};
  ++changes_;
  changed_.notify_all();
}

}  // namespace drover
