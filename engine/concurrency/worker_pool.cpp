#include "engine/concurrency/worker_pool.h"

namespace drover {

WorkerPool::WorkerPool(std::size_t threads) {
  for (std::size_t index = 0; index < threads; ++index) threads_.emplace_back([this] { work(); });
}

WorkerPool::~WorkerPool() {
  const std::scoped_lock lock{mutex_};
  closing_ = true;
  posted_.notify_all();
}

void WorkerPool::post(std::function<void()> task) {
  // Under the lock: once the task has run, the pool may be gone.
  const std::scoped_lock lock{mutex_};
  tasks_.push_back(std::move(task));
  posted_.notify_one();
}

void WorkerPool::work() {
  while (true) {
    std::unique_lock lock{mutex_};
    posted_.wait(lock, [this] { return closing_ || !tasks_.empty(); });
    if (tasks_.empty()) return;
    const std::function<void()> task = std::move(tasks_.front());
    tasks_.pop_front();
    lock.unlock();
    task();
  }
}

}  // namespace drover
