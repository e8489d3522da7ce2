#pragma once

#include <memory>
#include <stop_token>

#include "proto/controller.pb.h"
#include "sparse/net/address.h"

namespace drover {

class RpcPeer;

// proto/controller.proto describes the calls. Each ends early on `stop`. Safe from any thread.
class ControllerClient {
 public:
  ControllerClient(const HostPort& address, std::stop_token stop);

  bool is_stopped() const { return stop_.stop_requested(); }

  Result<v1::VolumeInfo> get() const;
  Result<void> export_volume(const v1::ExportSpec& request) const;

  Result<v1::SnapshotName> create_snapshot(const v1::SnapshotCreateRequest& request) const;
  Result<v1::SnapshotListResponse> list_snapshots() const;
  Result<void> revert(const v1::SnapshotName& request) const;

  Result<void> clone(const v1::VolumeCloneRequest& request) const;
  Result<v1::CloneStatusByReplica> clone_status() const;
  Result<void> cancel_clone() const;

 private:
  std::shared_ptr<const RpcPeer> peer_;
  std::stop_token stop_;
};

}  // namespace drover
