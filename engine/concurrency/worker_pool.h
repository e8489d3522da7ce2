#pragma once

#include <deque>
#include <functional>

#include "sparse/base/mutex.h"

namespace drover {

// Runs functions in tasks, up to a limit at once. While it is idle it has no task. Callers bound the queue.
// Destruction waits until all have run.
class WorkerPool {
 public:
  explicit WorkerPool(std::size_t max_workers, TaskKind kind = TaskKind::kLong)
      : max_workers_{max_workers}, kind_{kind} {}
  WorkerPool(const WorkerPool&) = delete;
  WorkerPool& operator=(const WorkerPool&) = delete;
  ~WorkerPool();

  void post(std::function<void()> work);

 private:
  void run_queue();

  const std::size_t max_workers_;
  const TaskKind kind_;
  // A worker has the task-local variables of the pool's creator, and not of whoever happened to post.
  const TaskLocals locals_ = this_task().locals.inherited();
  Mutex mutex_;
  CondVar ended_;
  std::deque<std::function<void()>> queue_ GUARDED_BY(mutex_);
  std::size_t workers_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
