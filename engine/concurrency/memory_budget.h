#pragma once

#include "sparse/base/mutex.h"

namespace drover {

// Bounds the bytes that many users hold together. Those who wait are served in their order of arrival.
class MemoryBudget {
 public:
  // What is taken from this budget is taken from `parent` as well.
  explicit MemoryBudget(std::uint64_t limit, MemoryBudget* parent = nullptr)
      : limit_{limit}, parent_{parent} {}

  // False if it would have to wait.
  bool try_acquire(std::uint64_t bytes);
  void acquire(std::uint64_t bytes);
  void release(std::uint64_t bytes);
  // Whether someone waits for memory that a user of this budget could give back.
  bool is_contended();

 private:
  void release_own(std::uint64_t bytes);

  const std::uint64_t limit_;
  MemoryBudget* const parent_;
  Mutex mutex_;
  CondVar changed_;
  std::uint64_t used_ GUARDED_BY(mutex_) = 0;
  // Each waiter draws the next number.
  std::uint64_t arrivals_ GUARDED_BY(mutex_) = 0;
  std::uint64_t served_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
