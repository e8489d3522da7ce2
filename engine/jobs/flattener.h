#pragma once

#include "engine/jobs/base_origin.h"
#include "engine/jobs/purger.h"
#include "engine/jobs/replica_counters.h"
#include "sparse/base/mutex.h"

namespace drover {

// Ends a replica's dependencies as its flatten order says. It fills a base itself, and leaves the copying of
// shared layers to a purge. Both go on by themselves after a restart.
class Flattener {
 public:
  // `address` is the replica's own.
  Flattener(Replica& replica, Checksummer& checksummer, Purger& purger, ReplicaCounters& counters,
            HostPort address);
  Flattener(const Flattener&) = delete;
  Flattener& operator=(const Flattener&) = delete;
  ~Flattener() { close(); }

  Result<void> take_order(const v1::FlattenSetRequest& request);
  Result<v1::Dependencies> dependencies();
  // After a change that may have given the replica a base.
  void start();
  void stop();
  // Stops for good, and fails the reads that wait for the origin.
  void close();

 private:
  void start_locked() REQUIRES(mutex_);
  std::shared_ptr<BaseOrigin> origin();
  Result<void> keep_filling(Job& job, const std::stop_token& stop);
  Result<void> advance(const std::shared_ptr<FillingLayer>& base, Job& job, const std::stop_token& stop);

  Replica& replica_;
  Checksummer& checksummer_;
  Purger& purger_;
  ReplicaCounters& counters_;

  Mutex origin_mutex_;
  std::shared_ptr<BaseOrigin> origin_ GUARDED_BY(origin_mutex_);

  Mutex mutex_;  // Keeps an order and the work for it in step.
  bool is_closed_ GUARDED_BY(mutex_) = false;
  std::unique_ptr<Job> job_ GUARDED_BY(mutex_);
};

}  // namespace drover
