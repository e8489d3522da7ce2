#pragma once

#include <condition_variable>
#include <mutex>
#include <stop_token>

#include "sparse/base/futex.h"
#include "sparse/base/runtime.h"
#include "sparse/base/thread_annotations.h"

// Locks for tasks. Unlike the standard library's, they let a waiting fiber give up its thread, and may be
// held across any wait. A stop callback must not take one.
namespace drover {

class DROVER_ANNOTATION(capability("mutex")) Mutex {
 public:
  void lock() DROVER_ANNOTATION(acquire_capability()) NO_THREAD_SAFETY_ANALYSIS {
    if (!try_lock()) lock_contended();
  }
  bool try_lock() DROVER_ANNOTATION(try_acquire_capability(true)) {
    std::uint32_t expected = kFree;
    return state_.compare_exchange_strong(expected, kHeld, std::memory_order_acquire);
  }
  void unlock() DROVER_ANNOTATION(release_capability()) NO_THREAD_SAFETY_ANALYSIS {
    if (state_.exchange(kFree, std::memory_order_release) == kContended) futex_wake_one(&state_);
  }
  // For a callback that runs under the lock, where the analysis cannot see that.
  void assert_held() const DROVER_ANNOTATION(assert_capability()) { CHECK(state_ != kFree); }

 private:
  static constexpr std::uint32_t kFree = 0;
  static constexpr std::uint32_t kHeld = 1;
  static constexpr std::uint32_t kContended = 2;

  void lock_contended();

  FutexWord state_ = kFree;
};

class DROVER_ANNOTATION(scoped_lockable) MutexLock {
 public:
  explicit MutexLock(Mutex& mutex) DROVER_ANNOTATION(acquire_capability(mutex)) : mutex_{mutex} {
    mutex.lock();
  }
  MutexLock(const MutexLock&) = delete;
  MutexLock& operator=(const MutexLock&) = delete;
  ~MutexLock() DROVER_ANNOTATION(release_capability()) {
    if (is_held_) mutex_.unlock();
  }

  void lock() DROVER_ANNOTATION(acquire_capability()) {
    CHECK(!std::exchange(is_held_, true));
    mutex_.lock();
  }
  void unlock() DROVER_ANNOTATION(release_capability()) {
    CHECK(std::exchange(is_held_, false));
    mutex_.unlock();
  }

 private:
  Mutex& mutex_;
  bool is_held_ = true;
};

// The waits return whether `is_ready` holds, which they ask under the lock.
class CondVar {
 public:
  void notify_one() {
    if (waiters_ > 0) futex_wake_one(advanced());
  }
  void notify_all() {
    if (waiters_ > 0) futex_wake_all(advanced());
  }

  template <class Predicate>
  bool wait_until(MutexLock& lock, const std::stop_token& stop, Clock::time_point deadline,
                  Predicate is_ready) NO_THREAD_SAFETY_ANALYSIS {
    while (!is_ready()) {
      if (!wait_once(lock, stop, deadline)) return is_ready();
    }
    return true;
  }
  template <class Predicate>
  bool wait_for(MutexLock& lock, const std::stop_token& stop, Duration timeout, Predicate is_ready) {
    return wait_until(lock, stop, monotonic_now() + timeout, is_ready);
  }
  template <class Predicate>
  bool wait_for(MutexLock& lock, Duration timeout, Predicate is_ready) {
    return wait_for(lock, {}, timeout, is_ready);
  }
  template <class Predicate>
  bool wait(MutexLock& lock, const std::stop_token& stop, Predicate is_ready) {
    return wait_until(lock, stop, kNever, is_ready);
  }
  template <class Predicate>
  void wait(MutexLock& lock, Predicate is_ready) {
    wait_until(lock, {}, kNever, is_ready);
  }

 private:
  const FutexWord* advanced() {
    ++sequence_;
    return &sequence_;
  }
  // False after the stop or the deadline.
  bool wait_once(MutexLock& lock, const std::stop_token& stop, Clock::time_point deadline);

  FutexWord sequence_ = 0;
  std::atomic<std::uint32_t> waiters_ = 0;
};

// A stream of readers cannot starve a writer, and another task may release the lock than the one that took
// it.
class DROVER_ANNOTATION(capability("mutex")) SharedMutex {
 public:
  void lock() DROVER_ANNOTATION(acquire_capability());
  void unlock() DROVER_ANNOTATION(release_capability());
  void lock_shared() DROVER_ANNOTATION(acquire_shared_capability());
  bool try_lock_shared() DROVER_ANNOTATION(try_acquire_shared_capability(true));
  void unlock_shared() DROVER_ANNOTATION(release_shared_capability());

 private:
  Mutex mutex_;
  CondVar changed_;
  std::size_t readers_ GUARDED_BY(mutex_) = 0;
  bool has_writer_ GUARDED_BY(mutex_) = false;
};

}  // namespace drover
