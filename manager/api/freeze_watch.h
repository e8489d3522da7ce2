#pragma once

#include "manager/state/cluster_state.h"

namespace drover {

// The snapshots that wait for the CSI node `client` to freeze a filesystem.
v1::SnapshotList freezes_awaited_from(const Records& records, const std::string& client);

// Lets every CSI node wait for its next freeze, and wakes only the one that has it. Safe from any task.
class FreezeWatch {
 public:
  explicit FreezeWatch(ClusterState& state) : state_{state} {}

  // Returns once a freeze is awaited from `client`, or at the deadline.
  void await(const std::string& client, Clock::time_point deadline, const std::stop_token& stop);

 private:
  void follow(const std::stop_token& stop);

  ClusterState& state_;
  Mutex mutex_;
  std::multimap<std::string, Event*> waiters_ GUARDED_BY(mutex_);
  Task follower_{std::bind_front(&FreezeWatch::follow, this)};
};

}  // namespace drover
