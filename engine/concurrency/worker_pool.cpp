#include "engine/concurrency/worker_pool.h"

#include "sparse/base/task.h"

namespace drover {

WorkerPool::~WorkerPool() {
  MutexLock lock{mutex_};
  ended_.wait(lock, [this]() REQUIRES(mutex_) { return workers_ == 0; });
}

void WorkerPool::post(std::function<void()> work) {
  MutexLock lock{mutex_};
  queue_.push_back(std::move(work));
  if (workers_ == max_workers_) return;
  ++workers_;
  const TaskKind kind = kind_;
  lock.unlock();
  spawn_detached(kind, [this] { run_queue(); });
}

void WorkerPool::run_queue() {
  this_task().locals = locals_;
  MutexLock lock{mutex_};
  while (!queue_.empty()) {
    std::function<void()> work = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    work();
    work = nullptr;
    this_task().yield();
    lock.lock();
  }
  if (--workers_ == 0) ended_.notify_all();
}

}  // namespace drover
