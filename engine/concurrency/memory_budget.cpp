#include "engine/concurrency/memory_budget.h"

namespace drover {

bool MemoryBudget::try_acquire(std::uint64_t bytes) {
  MutexLock lock{mutex_};
  if (arrivals_ != served_ || used_ + bytes > limit_) return false;
  used_ += bytes;
  lock.unlock();
  if (parent_ == nullptr || parent_->try_acquire(bytes)) return true;
  release_own(bytes);
  return false;
}

void MemoryBudget::acquire(std::uint64_t bytes) {
  CHECK(bytes <= limit_);
  MutexLock lock{mutex_};
  const std::uint64_t place = arrivals_++;
  changed_.wait(lock, [&]() REQUIRES(mutex_) { return served_ == place && used_ + bytes <= limit_; });
  used_ += bytes;
  ++served_;
  changed_.notify_all();
  lock.unlock();
  if (parent_ != nullptr) parent_->acquire(bytes);
}

void MemoryBudget::release(std::uint64_t bytes) {
  if (parent_ != nullptr) parent_->release(bytes);
  release_own(bytes);
}

void MemoryBudget::release_own(std::uint64_t bytes) {
  const MutexLock lock{mutex_};
  CHECK(bytes <= used_);
  used_ -= bytes;
  changed_.notify_all();
}

bool MemoryBudget::is_contended() {
  if (parent_ != nullptr && parent_->is_contended()) return true;
  const MutexLock lock{mutex_};
  return arrivals_ != served_;
}

}  // namespace drover
