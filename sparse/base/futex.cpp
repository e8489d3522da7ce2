#include "sparse/base/futex.h"

#include <array>
#include <mutex>

#include "sparse/base/runtime.h"

namespace drover {
namespace {

constexpr int kBucketBits = 8;

struct Waiter {
  const FutexWord* word;
  TaskContext& task;
  Waiter* next = nullptr;
  bool is_woken = false;
};

// The waiters for all words that hash to it, oldest first.
struct Bucket {
  std::mutex mutex;
  Waiter* first = nullptr;

  Waiter** link_to(const Waiter* waiter) {
    Waiter** link = &first;
    while (*link != waiter) link = &(*link)->next;
    return link;
  }
};

constinit std::array<Bucket, 1 << kBucketBits> futex_buckets;

Bucket& bucket_of(const FutexWord* word) {
  constexpr std::uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
  return futex_buckets[reinterpret_cast<std::uintptr_t>(word) * kGoldenRatio >> (64 - kBucketBits)];
}

// A waiter leaves only under the bucket's lock, so its task is still there.
void wake_waiters(const FutexWord* word, std::size_t count) {
  Bucket& bucket = bucket_of(word);
  const std::scoped_lock lock{bucket.mutex};
  for (Waiter** link = &bucket.first; *link != nullptr && count > 0;) {
    Waiter& waiter = **link;
    if (waiter.word != word) {
      link = &waiter.next;
      continue;
    }
    *link = waiter.next;
    waiter.is_woken = true;
    waiter.task.unpark();
    --count;
  }
}

}  // namespace

void futex_wait(const FutexWord& word, std::uint32_t expected, Clock::time_point deadline) {
  Bucket& bucket = bucket_of(&word);
  Waiter waiter{&word, this_task()};
  std::unique_lock lock{bucket.mutex};
  if (word != expected) return;
  *bucket.link_to(nullptr) = &waiter;
  while (!waiter.is_woken && (deadline == kNever || monotonic_now() < deadline)) {
    lock.unlock();
    waiter.task.park(deadline);
    lock.lock();
  }
  if (!waiter.is_woken) *bucket.link_to(&waiter) = waiter.next;
}

void futex_wake_one(const FutexWord* word) { wake_waiters(word, 1); }
void futex_wake_all(const FutexWord* word) { wake_waiters(word, SIZE_MAX); }

}  // namespace drover
