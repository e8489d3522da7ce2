#include "engine/concurrency/task_group.h"

#include "sparse/base/task.h"

namespace drover {

void TaskGroup::spawn(Body body, TaskKind kind) {
  MutexLock lock{mutex_};
  ++running_;
  lock.unlock();
  spawn_detached(runtime_, kind, [this, body = std::move(body)]() mutable {
    body(closing_.get_token());
    body = nullptr;
    const MutexLock ending{mutex_};
    if (--running_ == 0) ended_.notify_all();
  });
}

void TaskGroup::close() {
  closing_.request_stop();
  MutexLock lock{mutex_};
  ended_.wait(lock, [this]() REQUIRES(mutex_) { return running_ == 0; });
}

}  // namespace drover
