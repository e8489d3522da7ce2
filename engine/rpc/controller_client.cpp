#include "engine/rpc/controller_client.h"

#include "engine/rpc/grpc_support.h"
#include "proto/controller.grpc.pb.h"

namespace drover {

using Stub = v1::ControllerService::Stub;
using google::protobuf::Empty;

// A controller bounds its own waits, and its errors say more than a deadline here would.

ControllerClient::ControllerClient(const HostPort& address, std::stop_token stop)
    : peer_{std::make_shared<RpcPeer>("controller", address)}, stop_{std::move(stop)} {}

Result<v1::VolumeInfo> ControllerClient::get() const { return peer_->call(&Stub::VolumeGet, Empty{}, stop_); }

Result<void> ControllerClient::export_volume(const v1::ExportSpec& request) const {
  return peer_->order(&Stub::VolumeExport, request, stop_);
}

Result<v1::SnapshotName> ControllerClient::create_snapshot(const v1::SnapshotCreateRequest& request) const {
  return peer_->call(&Stub::SnapshotCreate, request, stop_);
}

Result<v1::SnapshotListResponse> ControllerClient::list_snapshots() const {
  return peer_->call(&Stub::SnapshotList, Empty{}, stop_);
}

Result<void> ControllerClient::revert(const v1::SnapshotName& request) const {
  return peer_->order(&Stub::SnapshotRevert, request, stop_);
}

Result<void> ControllerClient::clone(const v1::VolumeCloneRequest& request) const {
  return peer_->order(&Stub::SnapshotClone, request, stop_);
}

Result<v1::CloneStatusByReplica> ControllerClient::clone_status() const {
  return peer_->call(&Stub::SnapshotCloneStatus, Empty{}, stop_);
}

Result<void> ControllerClient::cancel_clone() const {
  return peer_->order(&Stub::SnapshotCloneCancel, Empty{}, stop_);
}

}  // namespace drover
