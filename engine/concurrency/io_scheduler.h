#pragma once

#include <atomic>
#include <memory>

#include "engine/concurrency/memory_budget.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task_local.h"
#include "sparse/disk/file_system.h"
#include "sparse/disk/io_admission.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// Foreground I/O is what a guest or a controller waits for. It is the default.
enum class IoClass : std::uint8_t { kForeground, kBackground };

// Sets the class of this task's I/O, and of the tasks that it starts.
class IoClassScope {
 public:
  explicit IoClassScope(IoClass io_class);

 private:
  const TaskLocal<IoClass, Inherited::kYes>::Scope scope_;
};

// All I/O of a process's replicas on one filesystem passes through one of these.
//
// Each class has a fixed queue depth, which also bounds the threads that a hung disk can take. While a guest
// of any volume is active, background transfers and scans use small batches and share one rate limit.
class IoScheduler final : public IoAdmission {
 public:
  // The scheduler of the filesystem that holds `path`. It lasts for as long as anything uses it.
  static std::shared_ptr<IoScheduler> for_disk(FileSystem& fs, const std::string& path);
  IoScheduler();

  void note_guest_request() { last_guest_request_.store(monotonic_now(), std::memory_order_relaxed); }
  std::uint64_t largest_batch() const override;
  void throttle(std::uint64_t bytes) override;

  // For the payloads of requests that wait for this disk. A disk that hangs can use up only its own share.
  MemoryBudget request_memory{128 * kMiB};

 private:
  struct Queue {
    const std::size_t depth;
    Mutex mutex;
    CondVar has_room;
    std::size_t in_flight GUARDED_BY(mutex) = 0;
  };

  void acquire_slot() override;
  void release_slot() override;
  Queue& queue_of_task();
  bool must_yield() const;

  std::atomic<Clock::time_point> last_guest_request_{};
  Queue foreground_;
  Queue background_;
  Mutex pace_mutex_;
  RateLimiter pace_ GUARDED_BY(pace_mutex_);
};

}  // namespace drover
