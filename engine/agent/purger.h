#pragma once

#include <atomic>

#include "engine/agent/checksummer.h"
#include "engine/agent/replica_counters.h"
#include "engine/concurrency/job.h"
#include "proto/replica.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

// Runs a replica's purge in the background. One that a crash or a stop of the replica cut short goes on by
// itself.
class Purger {
 public:
  Purger(Replica& replica, Checksummer& checksummer, ReplicaCounters& counters);

  // Begins afresh if one is running, which loses nothing.
  void start();
  void stop();
  // Stops it once the merge that is under way has ended.
  Result<void> wind_up(const std::stop_token& stop);
  v1::JobStatus status();
  Progress flatten_progress() const { return {flattened_, to_flatten_}; }

 private:
  Replica& replica_;
  Checksummer& checksummer_;
  ReplicaCounters& counters_;
  Mutex mutex_;
  std::stop_source wind_up_;
  std::atomic<std::uint64_t> flattened_ = 0;
  std::atomic<std::uint64_t> to_flatten_ = 0;
  std::shared_ptr<Job> job_;
};

}  // namespace drover
