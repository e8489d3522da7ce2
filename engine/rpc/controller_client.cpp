#include "engine/rpc/controller_client.h"

#include "engine/rpc/grpc_support.h"
#include "proto/controller.grpc.pb.h"

namespace drover {

using Stub = v1::ControllerService::Stub;
using google::protobuf::Empty;

// A controller bounds its own waits, and its errors say more than a deadline here would.

ControllerClient::ControllerClient(const HostPort& address, std::stop_token stop, std::string instance)
    : peer_{std::make_shared<RpcPeer>("controller", address, RpcPeer::Pings::kOn, std::move(instance))},
      stop_{std::move(stop)} {}

ControllerClient ControllerClient::until(std::stop_token stop) const {
  ControllerClient client = *this;
  client.stop_ = std::move(stop);
  return client;
}

Result<v1::VolumeInfo> ControllerClient::get() const { return peer_->call(&Stub::VolumeGet, Empty{}, stop_); }

Result<v1::VolumeReport> ControllerClient::report() const {
  return peer_->call(&Stub::VolumeReportGet, Empty{}, stop_, kChangeDeadline);
}

Result<void> ControllerClient::narrow(const v1::ReplicaAddresses& request) const {
  return peer_->order(&Stub::VolumeNarrow, request, stop_);
}

Result<void> ControllerClient::set_frontend(const v1::FrontendSetRequest& request) const {
  return peer_->order(&Stub::FrontendSet, request, stop_);
}

Result<void> ControllerClient::export_volume(const v1::ExportSpec& request) const {
  return peer_->order(&Stub::VolumeExport, request, stop_);
}

Result<void> ControllerClient::expand(const v1::VolumeExpandRequest& request) const {
  return peer_->order(&Stub::VolumeExpand, request, stop_);
}

Result<v1::ScrubReportByReplica> ControllerClient::scrub() const {
  return peer_->call(&Stub::VolumeScrub, Empty{}, stop_);
}

Result<v1::SnapshotCreateResponse> ControllerClient::create_snapshot(
    const v1::SnapshotCreateRequest& request) const {
  return peer_->call(&Stub::SnapshotCreate, request, stop_);
}

Result<v1::SnapshotListResponse> ControllerClient::list_snapshots() const {
  return peer_->call(&Stub::SnapshotList, Empty{}, stop_);
}

Result<v1::ExtentsPage> ControllerClient::snapshot_extents(const v1::ExtentsQuery& request) const {
  return peer_->call(&Stub::SnapshotExtents, request, stop_);
}

Result<void> ControllerClient::revert(const v1::SnapshotName& request) const {
  return peer_->order(&Stub::SnapshotRevert, request, stop_);
}

Result<void> ControllerClient::remove_snapshot(const v1::SnapshotName& request) const {
  return peer_->order(&Stub::SnapshotRemove, request, stop_);
}

Result<void> ControllerClient::purge() const { return peer_->order(&Stub::SnapshotPurge, Empty{}, stop_); }

Result<v1::StatusByReplica> ControllerClient::purge_status() const {
  return peer_->call(&Stub::SnapshotPurgeStatus, Empty{}, stop_);
}

Result<void> ControllerClient::hash(const v1::SnapshotName& request) const {
  return peer_->order(&Stub::SnapshotHash, request, stop_);
}

Result<void> ControllerClient::cancel_hash(const v1::SnapshotName& request) const {
  return peer_->order(&Stub::SnapshotHashCancel, request, stop_);
}

Result<v1::StatusByReplica> ControllerClient::hash_status(const v1::SnapshotName& request) const {
  return peer_->call(&Stub::SnapshotHashStatus, request, stop_);
}

Result<void> ControllerClient::clone(const v1::VolumeCloneRequest& request) const {
  return peer_->order(&Stub::SnapshotClone, request, stop_);
}

Result<v1::StatusByReplica> ControllerClient::clone_status() const {
  return peer_->call(&Stub::SnapshotCloneStatus, Empty{}, stop_);
}

Result<void> ControllerClient::cancel_clone() const {
  return peer_->order(&Stub::SnapshotCloneCancel, Empty{}, stop_);
}

Result<void> ControllerClient::flatten(const v1::FlattenOrder& request) const {
  return peer_->order(&Stub::FlattenSet, request, stop_);
}

Result<v1::Ties> ControllerClient::ties() const { return peer_->call(&Stub::TiesGet, Empty{}, stop_); }

Result<void> ControllerClient::add_replica(const v1::ReplicaAddRequest& request) const {
  return peer_->order(&Stub::ReplicaAdd, request, stop_);
}

Result<void> ControllerClient::remove_replica(const v1::ReplicaAddress& request) const {
  return peer_->order(&Stub::ReplicaRemove, request, stop_);
}

Result<v1::VolumeInfo> ControllerClient::list_replicas() const {
  return peer_->call(&Stub::ReplicaList, Empty{}, stop_);
}

Result<v1::StatusByReplica> ControllerClient::rebuild_status() const {
  return peer_->call(&Stub::ReplicaRebuildStatus, Empty{}, stop_);
}

Result<void> ControllerClient::cancel_rebuild(const v1::ReplicaAddress& request) const {
  return peer_->order(&Stub::ReplicaRebuildCancel, request, stop_);
}

}  // namespace drover
