#include "engine/rpc/replica_client.h"

#include "engine/rpc/grpc_support.h"
#include "proto/replica.grpc.pb.h"

namespace drover {

using ReplicaStub = v1::ReplicaService::Stub;
using AgentStub = v1::SyncAgentService::Stub;

ReplicaClient::ReplicaClient(const HostPort& address)
    : peer_{std::make_shared<RpcPeer>("replica", address)} {}

Result<v1::ReplicaInfo> ReplicaClient::get(const std::stop_token& stop) const {
  return peer_->call(&ReplicaStub::ReplicaGet, google::protobuf::Empty{}, stop, kQueryDeadline);
}

Result<v1::Attachment> ReplicaClient::attach(const v1::ReplicaAttachRequest& request) const {
  return peer_->call(&ReplicaStub::ReplicaAttach, request, {}, kChangeDeadline);
}

Result<void> ReplicaClient::snapshot(const v1::ReplicaSnapshotRequest& request) const {
  return peer_->order(&ReplicaStub::ReplicaSnapshot, request, {}, kChangeDeadline);
}

Result<void> ReplicaClient::revert(const v1::ReplicaRevertRequest& request) const {
  return peer_->order(&ReplicaStub::ReplicaRevert, request, {}, kChangeDeadline);
}

Result<void> ReplicaClient::export_volume(const v1::VolumeExportRequest& request,
                                          const std::stop_token& stop) const {
  return peer_->order(&AgentStub::VolumeExport, request, stop);
}

Result<void> ReplicaClient::clone(const v1::SnapshotCloneRequest& request,
                                  const std::stop_token& stop) const {
  return peer_->order(&AgentStub::SnapshotClone, request, stop);
}

Result<v1::CloneStatus> ReplicaClient::clone_status(const v1::SnapshotCloneStatusRequest& request) const {
  return peer_->call(&AgentStub::SnapshotCloneStatus, request, {}, kQueryDeadline);
}

Result<void> ReplicaClient::cancel_clone(const v1::SnapshotCloneCancelRequest& request) const {
  return peer_->order(&AgentStub::SnapshotCloneCancel, request, {}, kChangeDeadline);
}

}  // namespace drover
