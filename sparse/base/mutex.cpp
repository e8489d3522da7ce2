#include "sparse/base/mutex.h"

namespace drover {

void Mutex::lock_contended() {
  // Most locks are held for less time than parking takes.
  constexpr int kSpins = 200;
  for (int spin = 0; spin < kSpins; ++spin) {
    std::uint32_t expected = kFree;
    if (state_.load(std::memory_order_relaxed) == kFree &&
        state_.compare_exchange_strong(expected, kHeld, std::memory_order_acquire))
      return;
  }
  while (state_.exchange(kContended, std::memory_order_acquire) != kFree)
    futex_wait(state_, kContended, kNever);
}

bool CondVar::wait_once(MutexLock& lock, const std::stop_token& stop,
                        Clock::time_point deadline) NO_THREAD_SAFETY_ANALYSIS {
  const auto has_time = [deadline] { return deadline == kNever || monotonic_now() < deadline; };
  if (stop.stop_requested() || !has_time()) return false;
  const std::uint32_t seen = sequence_;
  ++waiters_;
  lock.unlock();
  {
    const std::stop_callback wake{stop, [this] { futex_wake_all(advanced()); }};
    futex_wait(sequence_, seen, deadline);
  }
  --waiters_;
  lock.lock();
  return !stop.stop_requested() && has_time();
}

void SharedMutex::lock() NO_THREAD_SAFETY_ANALYSIS {
  MutexLock lock{mutex_};
  changed_.wait(lock, [this]() REQUIRES(mutex_) { return !has_writer_; });
  has_writer_ = true;
  changed_.wait(lock, [this]() REQUIRES(mutex_) { return readers_ == 0; });
}

void SharedMutex::unlock() NO_THREAD_SAFETY_ANALYSIS {
  const MutexLock lock{mutex_};
  CHECK(std::exchange(has_writer_, false));
  changed_.notify_all();
}

void SharedMutex::lock_shared() NO_THREAD_SAFETY_ANALYSIS {
  MutexLock lock{mutex_};
  changed_.wait(lock, [this]() REQUIRES(mutex_) { return !has_writer_; });
  ++readers_;
}

bool SharedMutex::try_lock_shared() {
  const MutexLock lock{mutex_};
  if (!has_writer_) ++readers_;
  return !has_writer_;
}

void SharedMutex::unlock_shared() NO_THREAD_SAFETY_ANALYSIS {
  const MutexLock lock{mutex_};
  CHECK(readers_ > 0);
  if (--readers_ == 0 && has_writer_) changed_.notify_all();
}

}  // namespace drover
