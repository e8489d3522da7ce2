#include "engine/rpc/controller_client.h"

#include "engine/rpc/rpc_peer.h"

namespace drover {

namespace {

using google::protobuf::Empty;

std::string controller_method(const char* name) { return std::string{"drover.v1.ControllerService."} + name; }

}  // namespace

// A controller bounds its own waits, and its errors say more than a deadline here would.

ControllerClient::ControllerClient(const HostPort& address, std::stop_token stop, std::string instance)
    : peer_{std::make_shared<RpcPeer>("controller", address, KeepAlive::kOn, std::move(instance))},
      stop_{std::move(stop)} {}

ControllerClient ControllerClient::until(std::stop_token stop) const {
  ControllerClient client = *this;
  client.stop_ = std::move(stop);
  return client;
}

Result<v1::VolumeInfo> ControllerClient::get() const {
  return peer_->query<v1::VolumeInfo>({controller_method("VolumeGet"), Empty{}, stop_});
}

Result<void> ControllerClient::ping(Duration timeout) const {
  return peer_->command({controller_method("Ping"), Empty{}, stop_, timeout});
}

Result<v1::VolumeReport> ControllerClient::report() const {
  return peer_->query<v1::VolumeReport>(
      {controller_method("VolumeReportGet"), Empty{}, stop_, kChangeDeadline});
}

Result<void> ControllerClient::watch(const std::function<void(const v1::VolumeReport&)>& on_report) const {
  return peer_->follow({"drover.v1.ControllerService.VolumeWatch", google::protobuf::Empty{}, stop_},
                       on_report);
}

Result<void> ControllerClient::force_quorum(const v1::ReplicaAddresses& request) const {
  return peer_->command({controller_method("VolumeNarrow"), request, stop_});
}

Result<void> ControllerClient::set_frontend(const v1::FrontendSetRequest& request) const {
  return peer_->command({controller_method("FrontendSet"), request, stop_});
}

Result<void> ControllerClient::export_volume(const v1::ExportSpec& request) const {
  return peer_->command({controller_method("VolumeExport"), request, stop_});
}

Result<void> ControllerClient::expand(const v1::VolumeExpandRequest& request) const {
  return peer_->command({controller_method("VolumeExpand"), request, stop_});
}

Result<v1::ScrubReportByReplica> ControllerClient::scrub() const {
  return peer_->query<v1::ScrubReportByReplica>({controller_method("VolumeScrub"), Empty{}, stop_});
}

Result<void> ControllerClient::start_scrub(const v1::ScrubOrder& request) const {
  return peer_->command({controller_method("VolumeScrubStart"), request, stop_});
}

Result<v1::SnapshotCreateResponse> ControllerClient::create_snapshot(
    const v1::SnapshotCreateRequest& request) const {
  return peer_->query<v1::SnapshotCreateResponse>({controller_method("SnapshotCreate"), request, stop_});
}

Result<v1::SnapshotListResponse> ControllerClient::list_snapshots() const {
  return peer_->query<v1::SnapshotListResponse>({controller_method("SnapshotList"), Empty{}, stop_});
}

Result<v1::ExtentsPage> ControllerClient::snapshot_extents(const v1::ExtentsQuery& request) const {
  return peer_->query<v1::ExtentsPage>({controller_method("SnapshotExtents"), request, stop_});
}

Result<void> ControllerClient::revert(const v1::SnapshotName& request) const {
  return peer_->command({controller_method("SnapshotRevert"), request, stop_});
}

Result<void> ControllerClient::remove_snapshot(const v1::SnapshotName& request) const {
  return peer_->command({controller_method("SnapshotRemove"), request, stop_});
}

Result<void> ControllerClient::purge() const {
  return peer_->command({controller_method("SnapshotPurge"), Empty{}, stop_});
}

Result<v1::StatusByReplica> ControllerClient::purge_status() const {
  return peer_->query<v1::StatusByReplica>({controller_method("SnapshotPurgeStatus"), Empty{}, stop_});
}

Result<void> ControllerClient::hash(const v1::SnapshotName& request) const {
  return peer_->command({controller_method("SnapshotHash"), request, stop_});
}

Result<void> ControllerClient::cancel_hash(const v1::SnapshotName& request) const {
  return peer_->command({controller_method("SnapshotHashCancel"), request, stop_});
}

Result<v1::StatusByReplica> ControllerClient::hash_status(const v1::SnapshotName& request) const {
  return peer_->query<v1::StatusByReplica>({controller_method("SnapshotHashStatus"), request, stop_});
}

Result<void> ControllerClient::clone(const v1::VolumeCloneRequest& request) const {
  return peer_->command({controller_method("SnapshotClone"), request, stop_});
}

Result<v1::StatusByReplica> ControllerClient::clone_status() const {
  return peer_->query<v1::StatusByReplica>({controller_method("SnapshotCloneStatus"), Empty{}, stop_});
}

Result<void> ControllerClient::cancel_clone() const {
  return peer_->command({controller_method("SnapshotCloneCancel"), Empty{}, stop_});
}

Result<void> ControllerClient::flatten(const v1::FlattenOrder& request) const {
  return peer_->command({controller_method("FlattenSet"), request, stop_});
}

Result<v1::Dependencies> ControllerClient::dependencies() const {
  return peer_->query<v1::Dependencies>({controller_method("TiesGet"), Empty{}, stop_});
}

Result<void> ControllerClient::add_replica(const v1::ReplicaAddRequest& request) const {
  return peer_->command({controller_method("ReplicaAdd"), request, stop_});
}

Result<void> ControllerClient::remove_replica(const v1::ReplicaAddress& request) const {
  return peer_->command({controller_method("ReplicaRemove"), request, stop_});
}

Result<v1::VolumeInfo> ControllerClient::list_replicas() const {
  return peer_->query<v1::VolumeInfo>({controller_method("ReplicaList"), Empty{}, stop_});
}

Result<v1::StatusByReplica> ControllerClient::rebuild_status() const {
  return peer_->query<v1::StatusByReplica>({controller_method("ReplicaRebuildStatus"), Empty{}, stop_});
}

Result<void> ControllerClient::cancel_rebuild(const v1::ReplicaAddress& request) const {
  return peer_->command({controller_method("ReplicaRebuildCancel"), request, stop_});
}

}  // namespace drover
