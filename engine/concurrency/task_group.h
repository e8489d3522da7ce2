#pragma once

#include <functional>

#include "sparse/base/mutex.h"

namespace drover {

// Tasks that nobody waits for one by one. Closing or destroying the group stops them, and waits. Safe from
// any task.
class TaskGroup {
 public:
  using Body = std::function<void(const std::stop_token&)>;

  explicit TaskGroup(Runtime& runtime) : runtime_{runtime} {}
  ~TaskGroup() { close(); }

  // After the group is closed, a task starts with its token stopped.
  void spawn(Body body, TaskKind kind = TaskKind::kLong);
  void close();

 private:
  Runtime& runtime_;
  std::stop_source closing_;
  Mutex mutex_;
  CondVar ended_;
  std::size_t running_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
