#include "engine/rpc/replica_client.h"

#include "engine/rpc/grpc_support.h"
#include "proto/replica.grpc.pb.h"
#include "sparse/base/nested_stop.h"

namespace drover {

using ReplicaStub = v1::ReplicaService::Stub;
using AgentStub = v1::SyncAgentService::Stub;

template <class Method, class Request>
auto ReplicaClient::call(Method method, const Request& request, std::optional<Duration> deadline) const {
  return peer_->call(method, request, NestedStop{stop_, other_stop_}.token(), deadline);
}

template <class Method, class Request>
Result<void> ReplicaClient::order(Method method, const Request& request,
                                  std::optional<Duration> deadline) const {
  TRY(call(method, request, deadline));
  return {};
}

ReplicaClient::ReplicaClient(const HostPort& address)
    : peer_{std::make_shared<RpcPeer>("replica", address)} {}

ReplicaClient ReplicaClient::until(std::stop_token stop, std::stop_token other) const {
  ReplicaClient bound = *this;
  bound.stop_ = std::move(stop);
  bound.other_stop_ = std::move(other);
  return bound;
}

Result<v1::ReplicaInfo> ReplicaClient::get(std::optional<Duration> deadline) const {
  return call(&ReplicaStub::ReplicaGet, google::protobuf::Empty{}, deadline.value_or(kQueryDeadline));
}

Result<v1::ReplicaInfo> ReplicaClient::attach(const v1::ReplicaAttachRequest& request,
                                              Duration deadline) const {
  return call(&ReplicaStub::ReplicaAttach, request, deadline);
}

Result<void> ReplicaClient::set_membership(const v1::MembershipSetRequest& request) const {
  return order(&ReplicaStub::MembershipSet, request, kChangeDeadline);
}

Result<void> ReplicaClient::revert(const v1::SnapshotOrder& request) const {
  return order(&ReplicaStub::ReplicaRevert, request, kChangeDeadline);
}

Result<void> ReplicaClient::expand(const v1::ReplicaExpandRequest& request) const {
  return order(&ReplicaStub::ReplicaExpand, request, kChangeDeadline);
}

Result<void> ReplicaClient::prepare_snapshot(const v1::SnapshotPrepareRequest& request) const {
  return order(&ReplicaStub::SnapshotPrepare, request, kChangeDeadline);
}

Result<void> ReplicaClient::commit_snapshot(const v1::SnapshotCommitRequest& request) const {
  return order(&ReplicaStub::SnapshotCommit, request, kChangeDeadline);
}

Result<void> ReplicaClient::abort_snapshot(const v1::Attachment& request) const {
  return order(&ReplicaStub::SnapshotAbort, request, kChangeDeadline);
}

Result<void> ReplicaClient::remove_snapshot(const v1::SnapshotOrder& request) const {
  return order(&ReplicaStub::SnapshotRemove, request, kChangeDeadline);
}

Result<void> ReplicaClient::export_volume(const v1::VolumeExportRequest& request) const {
  return order(&AgentStub::VolumeExport, request);
}

Result<void> ReplicaClient::clone(const v1::SnapshotCloneRequest& request) const {
  return order(&AgentStub::SnapshotClone, request);
}

Result<v1::JobStatus> ReplicaClient::clone_status(const v1::Attachment& request) const {
  return call(&AgentStub::SnapshotCloneStatus, request, kQueryDeadline);
}

Result<void> ReplicaClient::cancel_clone(const v1::Attachment& request) const {
  return order(&AgentStub::SnapshotCloneCancel, request, kChangeDeadline);
}

Result<v1::SnapshotData> ReplicaClient::read_snapshot(const v1::SnapshotReadRequest& request) const {
  // A guest is waiting, and other replicas have the same.
  constexpr Duration kReadDeadline = std::chrono::seconds{5};
  return call(&AgentStub::SnapshotRead, request, kReadDeadline);
}

Result<v1::MapPage> ReplicaClient::map_snapshot(const v1::SnapshotMapRequest& request) const {
  return call(&AgentStub::SnapshotMap, request, kQueryDeadline);
}

Result<v1::LayersLinkResponse> ReplicaClient::link_layers(const v1::LayersLinkRequest& request) const {
  return call(&AgentStub::LayersLink, request, kChangeDeadline);
}

Result<void> ReplicaClient::set_flatten(const v1::FlattenSetRequest& request) const {
  return order(&AgentStub::FlattenSet, request, kChangeDeadline);
}

Result<v1::Counters> ReplicaClient::counters() const {
  return call(&AgentStub::CountersGet, google::protobuf::Empty{}, kQueryDeadline);
}

Result<v1::Ties> ReplicaClient::ties(const v1::Attachment& request) const {
  return call(&AgentStub::TiesGet, request, kQueryDeadline);
}

Result<void> ReplicaClient::back_up(const v1::BackupOrder& request,
                                    const std::function<void(const v1::BackupReport&)>& on_report) const {
  return peer_->follow(&AgentStub::SnapshotBackup, request, on_report,
                       NestedStop{stop_, other_stop_}.token());
}

Result<void> ReplicaClient::purge(const v1::Attachment& request) const {
  return order(&AgentStub::SnapshotPurge, request, kChangeDeadline);
}

Result<void> ReplicaClient::stop_purge(const v1::Attachment& request) const {
  return order(&AgentStub::SnapshotPurgeStop, request);
}

Result<v1::JobStatus> ReplicaClient::purge_status(const v1::Attachment& request) const {
  return call(&AgentStub::SnapshotPurgeStatus, request, kQueryDeadline);
}

Result<void> ReplicaClient::hash(const v1::SnapshotOrder& request) const {
  return order(&AgentStub::SnapshotHash, request, kChangeDeadline);
}

Result<void> ReplicaClient::cancel_hash(const v1::SnapshotOrder& request) const {
  return order(&AgentStub::SnapshotHashCancel, request, kChangeDeadline);
}

Result<v1::JobStatus> ReplicaClient::hash_status(const v1::SnapshotOrder& request) const {
  return call(&AgentStub::SnapshotHashStatus, request, kQueryDeadline);
}

Result<v1::JobStatus> ReplicaClient::content_digest(const v1::ContentDigestRequest& request) const {
  return call(&AgentStub::ContentDigest, request);
}

Result<v1::ExtentsPage> ReplicaClient::snapshot_extents(const v1::ExtentsQuery& request) const {
  return call(&AgentStub::SnapshotExtents, request, kChangeDeadline);
}

Result<v1::ScrubReport> ReplicaClient::scrub(const v1::ScrubRequest& request) const {
  return call(&AgentStub::Scrub, request);
}

Result<v1::BlocksGetResponse> ReplicaClient::get_blocks(const v1::BlocksGetRequest& request) const {
  return call(&AgentStub::BlocksGet, request, kChangeDeadline);
}

Result<v1::ReplicaInfo> ReplicaClient::begin_rebuild(const v1::RebuildBeginRequest& request) const {
  return call(&AgentStub::RebuildBegin, request);
}

Result<void> ReplicaClient::pull_rebuild(const v1::RebuildPullRequest& request) const {
  return order(&AgentStub::RebuildPull, request);
}

Result<v1::JobStatus> ReplicaClient::rebuild_status(const v1::Attachment& request) const {
  return call(&AgentStub::RebuildStatus, request, kQueryDeadline);
}

Result<void> ReplicaClient::finish_rebuild(const v1::Attachment& request) const {
  return order(&AgentStub::RebuildFinish, request, kChangeDeadline);
}

Result<v1::LayerDigestsResponse> ReplicaClient::layer_digests(const v1::LayerRanges& request) const {
  return call(&AgentStub::LayerDigests, request);
}

Result<void> ReplicaClient::export_layer(const v1::LayerExportRequest& request) const {
  return order(&AgentStub::LayerExport, request);
}

}  // namespace drover
