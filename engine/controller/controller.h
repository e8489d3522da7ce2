#pragma once

#include <memory>
#include <mutex>
#include <stop_token>
#include <string>
#include <thread>

#include "engine/concurrency/io_gate.h"
#include "engine/controller/client_roster.h"
#include "engine/controller/replica_link.h"
#include "proto/controller.pb.h"

namespace drover {

// Owns a volume: all guest I/O and every change to its snapshots passes through here on its way to the
// replica. proto/controller.proto describes the calls. Safe from any thread.
class Controller {
 public:
  Controller(std::string volume_name, std::string endpoint, std::unique_ptr<ReplicaLink> replica);

  // The volume, for one NBD client.
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);

  v1::VolumeInfo info();
  Result<void> export_volume(const v1::ExportSpec& spec, const std::stop_token& stop);

  Result<v1::SnapshotName> create_snapshot(const v1::SnapshotCreateRequest& request);
  Result<v1::SnapshotListResponse> list_snapshots();
  Result<void> revert(const v1::SnapshotName& snapshot);

  Result<void> clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop);
  Result<v1::CloneStatusByReplica> clone_status();
  Result<void> cancel_clone();

 private:
  class ClientDevice;

  Result<void> ensure_connected();
  void watch_replica(const std::stop_token& stop);

  const std::string volume_name_;
  const std::string endpoint_;
  ClientRoster clients_;
  IoGate io_gate_;
  std::mutex reconnect_mutex_;
  const std::unique_ptr<ReplicaLink> replica_;
  std::jthread watcher_;
};

}  // namespace drover
