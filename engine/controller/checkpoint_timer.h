#pragma once

#include <map>

#include "engine/controller/served_volume.h"
#include "sparse/base/task.h"

namespace drover {

// Tells the replicas, every few seconds, which of their recent writes all members have flushed. That keeps a
// resync small, and is when they checkpoint. While nothing is written it does not run.
class CheckpointTimer {
 public:
  explicit CheckpointTimer(ServedVolume& volume);

 private:
  Result<void> run(const std::stop_token& stop);
  Result<void> await_flush_of_earlier_writes(const std::stop_token& stop);
  void expire_recent_writes(const std::stop_token& stop);

  ServedVolume& volume_;
  std::map<ConnectionId, std::uint64_t> generations_;  // From each replica's last reply. The task's own.
  Task task_;
};

}  // namespace drover
