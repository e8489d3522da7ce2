#pragma once

#include <memory>
#include <mutex>
#include <stop_token>

#include "engine/agent/clone_job.h"
#include "engine/agent/replica_host.h"

namespace drover {

// Moves snapshots into and out of a replica. proto/replica.proto describes the calls.
class SyncAgent {
 public:
  // `address` is the replica's own; receivers listen on the ports after it.
  SyncAgent(ReplicaHost& host, HostPort address) : host_{host}, address_{std::move(address)} {}

  Result<void> export_volume(const v1::VolumeExportRequest& request, const std::stop_token& stop) const;
  Result<void> clone(const v1::SnapshotCloneRequest& request, const std::stop_token& stop);
  Result<v1::CloneStatus> clone_status(const v1::SnapshotCloneStatusRequest& request);
  Result<void> cancel_clone(const v1::SnapshotCloneCancelRequest& request);

 private:
  Result<std::shared_ptr<CloneJob>> start_or_join(CloneSource source, const std::string& own_host);
  Result<Listener> listen_for_transfer() const;

  ReplicaHost& host_;
  const HostPort address_;
  std::mutex mutex_;
  std::shared_ptr<CloneJob> job_;  // The latest.
};

}  // namespace drover
