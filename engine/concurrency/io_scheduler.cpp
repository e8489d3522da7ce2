#include "engine/concurrency/io_scheduler.h"

#include <map>

#include "engine/concurrency/plug.h"

namespace drover {
namespace {

constexpr TaskLocal<IoClass, Inherited::kYes> kIoClassOfTask;

constexpr std::size_t kForegroundDepth = 128;
constexpr std::size_t kBackgroundDepth = 32;
// Longer than a busy guest pauses between requests, and so short that one which seldom asks costs little.
constexpr Duration kGuestActiveWindow = std::chrono::milliseconds{20};
// A batch then delays a request by about as long as the request takes, and few requests meet one.
constexpr std::uint64_t kYieldingRate = 128 * kMiB;
constexpr std::uint64_t kYieldingBatchBytes = 128 * kKiB;

RateLimiter fresh_pace() { return RateLimiter{kYieldingRate, Duration::zero()}; }

bool is_background_task() {
  const IoClass* io_class = kIoClassOfTask.get();
  return io_class != nullptr && *io_class == IoClass::kBackground;
}

struct SchedulerRegistry {
  Mutex mutex;
  std::map<std::pair<const FileSystem*, std::uint64_t>, std::weak_ptr<IoScheduler>> by_device
      GUARDED_BY(mutex);
};

}  // namespace

IoClassScope::IoClassScope(IoClass io_class) : scope_{kIoClassOfTask, std::make_shared<IoClass>(io_class)} {}

std::shared_ptr<IoScheduler> IoScheduler::for_disk(FileSystem& fs, const std::string& path) {
  static SchedulerRegistry registry;
  const Result<PathStatus> status = fs.status(path);
  const MutexLock lock{registry.mutex};
  std::erase_if(registry.by_device, [](const auto& entry) { return entry.second.expired(); });
  std::weak_ptr<IoScheduler>& known = registry.by_device[{&fs, status ? status->device : 0}];
  std::shared_ptr<IoScheduler> scheduler = known.lock();
  if (!scheduler) known = scheduler = std::make_shared<IoScheduler>();
  return scheduler;
}

IoScheduler::IoScheduler()
    : foreground_{kForegroundDepth}, background_{kBackgroundDepth}, pace_{fresh_pace()} {}

IoScheduler::Queue& IoScheduler::queue_of_task() { return is_background_task() ? background_ : foreground_; }

void IoScheduler::acquire_slot() {
  Queue& queue = queue_of_task();
  MutexLock lock{queue.mutex};
  if (queue.in_flight == queue.depth) {
    lock.unlock();
    Plug::pull();
    lock.lock();
    queue.has_room.wait(lock, [&queue]() REQUIRES(queue.mutex) { return queue.in_flight < queue.depth; });
  }
  ++queue.in_flight;
  lock.unlock();
  this_task().begin_blocking();
}

void IoScheduler::release_slot() {
  this_task().end_blocking();
  Queue& queue = queue_of_task();
  const MutexLock lock{queue.mutex};
  CHECK(queue.in_flight-- > 0);
  queue.has_room.notify_one();
}

bool IoScheduler::must_yield() const {
  return is_background_task() &&
         monotonic_now() - last_guest_request_.load(std::memory_order_relaxed) < kGuestActiveWindow;
}

std::uint64_t IoScheduler::largest_batch() const {
  return must_yield() ? kYieldingBatchBytes : kMaxContentBytes;
}

void IoScheduler::throttle(std::uint64_t bytes) {
  if (!must_yield()) return;
  MutexLock lock{pace_mutex_};
  const Clock::time_point due = pace_.admit(bytes, monotonic_now());
  lock.unlock();
  while (monotonic_now() < due) {
    if (!must_yield()) {
      // What goes early must not be paid for when the guest is back.
      lock.lock();
      pace_ = fresh_pace();
      return;
    }
    std::ignore = sleep_until(std::min(due, monotonic_now() + kGuestActiveWindow), {});
  }
}

}  // namespace drover
