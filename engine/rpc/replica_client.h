#pragma once

#include <functional>
#include <memory>
#include <stop_token>

#include "engine/device/io_outcome.h"
#include "engine/membership/replica_status.h"
#include "engine/rpc/transport.h"
#include "proto/replica.pb.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

class RpcPeer;

// A replica on port P serves NBD on P+1, and receives transfers on P+3 to P+9.
inline constexpr int kReplicaNbdPortOffset = 1;
inline constexpr int kFirstReceiverPortOffset = 3;
inline constexpr int kLastReplicaPortOffset = 9;

// The NBD export by which one controller reaches one replica.
inline std::string export_name_of(const v1::Attachment& attachment) {
  return attachment.replica_id() + "/" + std::to_string(attachment.epoch());
}

// proto/replica.proto describes the calls. Safe from any thread.
class ReplicaClient {
 public:
  explicit ReplicaClient(const HostPort& address, KeepAlive keep_alive = KeepAlive::kOn);
  // The same client, whose calls end early on either token.
  ReplicaClient until(std::stop_token stop, std::stop_token other = {}) const;

  Result<v1::ReplicaInfo> get(std::optional<Duration> deadline = std::nullopt) const;
  // The first release fails it with kUnsupported.
  Result<void> watch(const std::function<void(const v1::ReplicaHealth&)>& on_change) const;
  Result<v1::ReplicaInfo> attach(const v1::ReplicaAttachRequest& request, Duration deadline) const;
  Result<void> set_membership(const v1::MembershipSetRequest& request) const;
  IoOutcome revert(const v1::SnapshotOrder& request) const;
  IoOutcome expand(const v1::ReplicaExpandRequest& request) const;
  IoOutcome prepare_snapshot(const v1::SnapshotPrepareRequest& request) const;
  IoOutcome commit_snapshot(const v1::SnapshotCommitRequest& request) const;
  Result<void> abort_snapshot(const v1::Attachment& request) const;
  IoOutcome remove_snapshot(const v1::SnapshotOrder& request) const;

  Result<void> export_volume(const v1::VolumeExportRequest& request) const;
  Result<void> clone(const v1::SnapshotCloneRequest& request) const;
  Result<v1::JobStatus> clone_status(const v1::Attachment& request) const;
  Result<void> cancel_clone(const v1::Attachment& request) const;
  Result<v1::SnapshotData> read_snapshot(const v1::SnapshotReadRequest& request) const;
  Result<v1::MapPage> map_snapshot(const v1::SnapshotMapRequest& request) const;
  Result<v1::LayersLinkResponse> link_layers(const v1::LayersLinkRequest& request) const;
  Result<void> set_flatten(const v1::FlattenSetRequest& request) const;
  Result<v1::Dependencies> dependencies(const v1::Attachment& request) const;
  Result<v1::Counters> counters() const;
  Result<void> back_up(const v1::BackupOrder& request,
                       const std::function<void(const v1::BackupReport&)>& on_report) const;

  Result<void> purge(const v1::Attachment& request) const;
  Result<void> stop_purge(const v1::Attachment& request) const;
  Result<v1::JobStatus> purge_status(const v1::Attachment& request) const;
  Result<void> hash(const v1::SnapshotOrder& request) const;
  Result<void> cancel_hash(const v1::SnapshotOrder& request) const;
  Result<v1::JobStatus> hash_status(const v1::SnapshotOrder& request) const;
  Result<v1::JobStatus> content_digest(const v1::ContentDigestRequest& request) const;
  Result<v1::ExtentsPage> snapshot_extents(const v1::ExtentsQuery& request) const;
  Result<void> upgrade(const v1::Attachment& request) const;
  Result<v1::RecentWrites> recent_writes(const v1::Attachment& request) const;
  Result<v1::RecentWritesExpireResponse> expire_recent_writes(
      const v1::RecentWritesExpireRequest& request) const;
  Result<v1::BlockSumsPage> block_sums(const v1::BlockSumsRequest& request) const;
  Result<v1::BlocksRepairResponse> repair_blocks(const v1::BlocksRepairRequest& request) const;
  Result<v1::ScrubPlan> scrub_plan(const v1::Attachment& request) const;
  Result<v1::ScrubReport> scrub(const v1::ScrubRequest& request) const;
  Result<v1::BlocksGetResponse> get_blocks(const v1::BlocksGetRequest& request) const;

  Result<v1::ReplicaInfo> begin_rebuild(const v1::RebuildBeginRequest& request) const;
  Result<void> pull_rebuild(const v1::RebuildPullRequest& request) const;
  Result<v1::JobStatus> rebuild_status(const v1::Attachment& request) const;
  Result<void> finish_rebuild(const v1::Attachment& request) const;
  Result<v1::LayerDigestsResponse> layer_digests(const v1::LayerRanges& request) const;
  Result<void> export_layer(const v1::LayerExportRequest& request) const;

 private:
  template <class Reply>
  Result<Reply> query(std::string method, const google::protobuf::Message& request,
                      std::optional<Duration> deadline = std::nullopt) const;
  IoOutcome command(std::string method, const google::protobuf::Message& request,
                    std::optional<Duration> deadline = std::nullopt) const;

  std::shared_ptr<const RpcPeer> peer_;
  std::stop_token stop_;
  std::stop_token other_stop_;
};

}  // namespace drover
