#include "engine/rpc/replica_client.h"

#include "engine/rpc/rpc_peer.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

std::string replica_method(const char* name) { return std::string{"drover.v1.ReplicaService."} + name; }
std::string agent_method(const char* name) { return std::string{"drover.v1.SyncAgentService."} + name; }

}  // namespace

template <class Reply>
Result<Reply> ReplicaClient::query(std::string method, const google::protobuf::Message& request,
                                   std::optional<Duration> deadline) const {
  return peer_->query<Reply>({std::move(method), request, NestedStop{stop_, other_stop_}.token(), deadline});
}

IoOutcome ReplicaClient::command(std::string method, const google::protobuf::Message& request,
                                 std::optional<Duration> deadline) const {
  return peer_->command({std::move(method), request, NestedStop{stop_, other_stop_}.token(), deadline});
}

ReplicaClient::ReplicaClient(const HostPort& address, KeepAlive keep_alive)
    : peer_{std::make_shared<RpcPeer>("replica", address, keep_alive)} {}

ReplicaClient ReplicaClient::until(std::stop_token stop, std::stop_token other) const {
  ReplicaClient bound = *this;
  bound.stop_ = std::move(stop);
  bound.other_stop_ = std::move(other);
  return bound;
}

Result<v1::ReplicaInfo> ReplicaClient::get(std::optional<Duration> deadline) const {
  return query<v1::ReplicaInfo>(replica_method("ReplicaGet"), google::protobuf::Empty{},
                                deadline.value_or(kQueryDeadline));
}

Result<void> ReplicaClient::watch(const std::function<void(const v1::ReplicaHealth&)>& on_change) const {
  return peer_->follow(
      {replica_method("ReplicaWatch"), google::protobuf::Empty{}, NestedStop{stop_, other_stop_}.token()},
      on_change);
}

Result<v1::ReplicaInfo> ReplicaClient::attach(const v1::ReplicaAttachRequest& request,
                                              Duration deadline) const {
  return query<v1::ReplicaInfo>(replica_method("ReplicaAttach"), request, deadline);
}

Result<void> ReplicaClient::set_membership(const v1::MembershipSetRequest& request) const {
  return command(replica_method("MembershipSet"), request, kChangeDeadline);
}

IoOutcome ReplicaClient::revert(const v1::SnapshotOrder& request) const {
  return command(replica_method("ReplicaRevert"), request, kChangeDeadline);
}

IoOutcome ReplicaClient::expand(const v1::ReplicaExpandRequest& request) const {
  return command(replica_method("ReplicaExpand"), request, kChangeDeadline);
}

IoOutcome ReplicaClient::prepare_snapshot(const v1::SnapshotPrepareRequest& request) const {
  return command(replica_method("SnapshotPrepare"), request, kChangeDeadline);
}

IoOutcome ReplicaClient::commit_snapshot(const v1::SnapshotCommitRequest& request) const {
  return command(replica_method("SnapshotCommit"), request, kChangeDeadline);
}

Result<void> ReplicaClient::abort_snapshot(const v1::Attachment& request) const {
  return command(replica_method("SnapshotAbort"), request, kChangeDeadline);
}

IoOutcome ReplicaClient::remove_snapshot(const v1::SnapshotOrder& request) const {
  return command(replica_method("SnapshotRemove"), request, kChangeDeadline);
}

Result<void> ReplicaClient::export_volume(const v1::VolumeExportRequest& request) const {
  return command(agent_method("VolumeExport"), request);
}

Result<void> ReplicaClient::clone(const v1::SnapshotCloneRequest& request) const {
  return command(agent_method("SnapshotClone"), request);
}

Result<v1::JobStatus> ReplicaClient::clone_status(const v1::Attachment& request) const {
  return query<v1::JobStatus>(agent_method("SnapshotCloneStatus"), request, kQueryDeadline);
}

Result<void> ReplicaClient::cancel_clone(const v1::Attachment& request) const {
  return command(agent_method("SnapshotCloneCancel"), request, kChangeDeadline);
}

Result<v1::SnapshotData> ReplicaClient::read_snapshot(const v1::SnapshotReadRequest& request) const {
  // A guest is waiting, and other replicas have the same.
  constexpr Duration kReadDeadline = std::chrono::seconds{5};
  return query<v1::SnapshotData>(agent_method("SnapshotRead"), request, kReadDeadline);
}

Result<v1::MapPage> ReplicaClient::map_snapshot(const v1::SnapshotMapRequest& request) const {
  return query<v1::MapPage>(agent_method("SnapshotMap"), request, kQueryDeadline);
}

Result<v1::LayersLinkResponse> ReplicaClient::link_layers(const v1::LayersLinkRequest& request) const {
  return query<v1::LayersLinkResponse>(agent_method("LayersLink"), request, kChangeDeadline);
}

Result<void> ReplicaClient::set_flatten(const v1::FlattenSetRequest& request) const {
  return command(agent_method("FlattenSet"), request, kChangeDeadline);
}

Result<v1::Counters> ReplicaClient::counters() const {
  return query<v1::Counters>(agent_method("CountersGet"), google::protobuf::Empty{}, kQueryDeadline);
}

Result<v1::Dependencies> ReplicaClient::dependencies(const v1::Attachment& request) const {
  return query<v1::Dependencies>(agent_method("TiesGet"), request, kQueryDeadline);
}

Result<void> ReplicaClient::back_up(const v1::BackupOrder& request,
                                    const std::function<void(const v1::BackupReport&)>& on_report) const {
  return peer_->follow({agent_method("SnapshotBackup"), request, NestedStop{stop_, other_stop_}.token()},
                       on_report);
}

Result<void> ReplicaClient::purge(const v1::Attachment& request) const {
  return command(agent_method("SnapshotPurge"), request, kChangeDeadline);
}

Result<void> ReplicaClient::stop_purge(const v1::Attachment& request) const {
  return command(agent_method("SnapshotPurgeStop"), request);
}

Result<v1::JobStatus> ReplicaClient::purge_status(const v1::Attachment& request) const {
  return query<v1::JobStatus>(agent_method("SnapshotPurgeStatus"), request, kQueryDeadline);
}

Result<void> ReplicaClient::hash(const v1::SnapshotOrder& request) const {
  return command(agent_method("SnapshotHash"), request, kChangeDeadline);
}

Result<void> ReplicaClient::cancel_hash(const v1::SnapshotOrder& request) const {
  return command(agent_method("SnapshotHashCancel"), request, kChangeDeadline);
}

Result<v1::JobStatus> ReplicaClient::hash_status(const v1::SnapshotOrder& request) const {
  return query<v1::JobStatus>(agent_method("SnapshotHashStatus"), request, kQueryDeadline);
}

Result<v1::JobStatus> ReplicaClient::content_digest(const v1::ContentDigestRequest& request) const {
  return query<v1::JobStatus>(agent_method("ContentDigest"), request);
}

Result<v1::ExtentsPage> ReplicaClient::snapshot_extents(const v1::ExtentsQuery& request) const {
  return query<v1::ExtentsPage>(agent_method("SnapshotExtents"), request, kChangeDeadline);
}

Result<void> ReplicaClient::upgrade(const v1::Attachment& request) const {
  return command(replica_method("ReplicaUpgrade"), request, kChangeDeadline);
}

Result<v1::RecentWrites> ReplicaClient::recent_writes(const v1::Attachment& request) const {
  return query<v1::RecentWrites>(replica_method("RecentWritesGet"), request, kChangeDeadline);
}

Result<v1::RecentWritesExpireResponse> ReplicaClient::expire_recent_writes(
    const v1::RecentWritesExpireRequest& request) const {
  return query<v1::RecentWritesExpireResponse>(replica_method("RecentWritesExpire"), request,
                                               kChangeDeadline);
}

Result<v1::BlockSumsPage> ReplicaClient::block_sums(const v1::BlockSumsRequest& request) const {
  return query<v1::BlockSumsPage>(replica_method("BlockSumsGet"), request, kChangeDeadline);
}

Result<v1::BlocksRepairResponse> ReplicaClient::repair_blocks(const v1::BlocksRepairRequest& request) const {
  return query<v1::BlocksRepairResponse>(replica_method("BlocksRepair"), request, kChangeDeadline);
}

Result<v1::ScrubPlan> ReplicaClient::scrub_plan(const v1::Attachment& request) const {
  return query<v1::ScrubPlan>(agent_method("ScrubPlanGet"), request, kChangeDeadline);
}

Result<v1::ScrubReport> ReplicaClient::scrub(const v1::ScrubRequest& request) const {
  return query<v1::ScrubReport>(agent_method("Scrub"), request);
}

Result<v1::BlocksGetResponse> ReplicaClient::get_blocks(const v1::BlocksGetRequest& request) const {
  return query<v1::BlocksGetResponse>(agent_method("BlocksGet"), request, kChangeDeadline);
}

Result<v1::ReplicaInfo> ReplicaClient::begin_rebuild(const v1::RebuildBeginRequest& request) const {
  return query<v1::ReplicaInfo>(agent_method("RebuildBegin"), request);
}

Result<void> ReplicaClient::pull_rebuild(const v1::RebuildPullRequest& request) const {
  return command(agent_method("RebuildPull"), request);
}

Result<v1::JobStatus> ReplicaClient::rebuild_status(const v1::Attachment& request) const {
  return query<v1::JobStatus>(agent_method("RebuildStatus"), request, kQueryDeadline);
}

Result<void> ReplicaClient::finish_rebuild(const v1::Attachment& request) const {
  return command(agent_method("RebuildFinish"), request, kChangeDeadline);
}

Result<v1::LayerDigestsResponse> ReplicaClient::layer_digests(const v1::LayerRanges& request) const {
  return query<v1::LayerDigestsResponse>(agent_method("LayerDigests"), request);
}

Result<void> ReplicaClient::export_layer(const v1::LayerExportRequest& request) const {
  return command(agent_method("LayerExport"), request);
}

}  // namespace drover
