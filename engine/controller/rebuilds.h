#pragma once

#include <map>

#include "engine/controller/replica_rebuild.h"

namespace drover {

// Adds and removes a volume's replicas, and queues their rebuilds. proto/controller.proto describes the
// calls.
class Rebuilds {
 public:
  Rebuilds(ServedVolume& volume, VolumeSnapshots& snapshots) : volume_{volume}, snapshots_{snapshots} {}

  // It waits for the rebuild. A stop ends only the wait.
  Result<void> add_replica(const v1::ReplicaAddRequest& request, const std::stop_token& stop);
  // Drops a member that is damaged, and rebuilds it from the others. It waits in the same way.
  Result<void> rebuild_member(const Link& member, const Error& damage, const std::stop_token& stop);
  Result<void> remove_replica(const v1::ReplicaAddress& replica);
  Result<v1::VolumeInfo> list_replicas();
  // Gives the running one if there is one, and null once the volume is closing.
  std::shared_ptr<Job> start(const HostPort& address, const v1::ReplicaAddRequest& request);
  Result<v1::StatusByReplica> status();
  Result<void> cancel(const v1::ReplicaAddress& replica);
  void end_jobs();

 private:
  std::shared_ptr<Job> rebuild_of(const HostPort& address);
  Result<void> run_in_turn(ReplicaRebuild& rebuild, Job& job, const std::stop_token& stop);

  ServedVolume& volume_;
  VolumeSnapshots& snapshots_;
  Mutex mutex_;
  CondVar turn_ended_;
  bool is_rebuilding_ GUARDED_BY(mutex_) = false;
  std::map<std::string, std::shared_ptr<Job>> jobs_
      GUARDED_BY(mutex_);  // The latest of each, by the replica's URL.
};

}  // namespace drover
