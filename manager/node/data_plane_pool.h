#pragma once

#include "engine/concurrency/task_group.h"
#include "manager/node/agent_options.h"
#include "manager/node/data_plane_process.h"

namespace drover {

// Starts data planes as instances need them, and stops those that have been empty for a while. One that runs
// an earlier program, or has other settings, keeps its instances and gets no new ones. Safe from any task.
class DataPlanePool {
 public:
  using Plane = std::shared_ptr<DataPlaneProcess>;
  // Runs in a task of its own for each plane, and should return when that has ended.
  using Supervisor = std::function<void(const Plane&, const std::stop_token&)>;

  DataPlanePool(const AgentOptions& options, ProcessTable& processes, TaskGroup& tasks, Supervisor supervise)
      : options_{options}, processes_{processes}, tasks_{tasks}, supervise_{std::move(supervise)} {}

  // Each gives a plane with one more use, which release() ends.
  Plane adopt(const std::string& name, const v1::ProcessInfo& process);
  Result<Plane> acquire();
  void retain(const Plane& plane);
  void release(const Plane& plane);
  // Stops those without a use at once, and gives their names.
  std::vector<std::string> stop_unused();

  // For a change of its process. Gives why it has ended, if it has.
  std::optional<std::string> follow_process(const std::string& name);

 private:
  struct Entry {
    Plane plane;
    std::string program_version;  // Of the file that was installed when it was started or adopted.
    std::size_t uses = 1;
    Clock::time_point idle_since;
  };

  Plane add(Plane plane) REQUIRES(mutex_);
  Result<Plane> launch() REQUIRES(mutex_);
  void retire(const std::string& name) REQUIRES(mutex_);
  void stop_if_idle(const std::string& name);

  const AgentOptions& options_;
  ProcessTable& processes_;
  TaskGroup& tasks_;
  const Supervisor supervise_;
  Mutex mutex_;
  std::map<std::string, Entry> entries_ GUARDED_BY(mutex_);
};

}  // namespace drover
