#pragma once

#include <memory>
#include <stop_token>

#include "proto/controller.pb.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

class RpcPeer;

// proto/controller.proto describes the calls. Each ends early on `stop`. Safe from any thread.
class ControllerClient {
 public:
  // Given an `instance`, only the controller that was started under that name will answer.
  ControllerClient(const HostPort& address, std::stop_token stop, std::string instance = "");
  // The same client, whose calls end on another token.
  ControllerClient until(std::stop_token stop) const;
  bool is_stopped() const { return stop_.stop_requested(); }

  Result<v1::VolumeInfo> get() const;
  Result<void> ping(Duration timeout) const;
  Result<v1::VolumeReport> report() const;
  Result<void> watch(const std::function<void(const v1::VolumeReport&)>& on_report) const;
  Result<void> force_quorum(const v1::ReplicaAddresses& request) const;
  Result<void> set_frontend(const v1::FrontendSetRequest& request) const;
  Result<void> export_volume(const v1::ExportSpec& request) const;
  Result<void> expand(const v1::VolumeExpandRequest& request) const;
  Result<v1::ScrubReportByReplica> scrub() const;
  Result<void> start_scrub(const v1::ScrubOrder& request) const;

  Result<v1::SnapshotCreateResponse> create_snapshot(const v1::SnapshotCreateRequest& request) const;
  Result<v1::SnapshotListResponse> list_snapshots() const;
  Result<v1::ExtentsPage> snapshot_extents(const v1::ExtentsQuery& request) const;
  Result<void> revert(const v1::SnapshotName& request) const;
  Result<void> remove_snapshot(const v1::SnapshotName& request) const;
  Result<void> purge() const;
  Result<v1::StatusByReplica> purge_status() const;
  Result<void> hash(const v1::SnapshotName& request) const;
  Result<void> cancel_hash(const v1::SnapshotName& request) const;
  Result<v1::StatusByReplica> hash_status(const v1::SnapshotName& request) const;

  Result<void> clone(const v1::VolumeCloneRequest& request) const;
  Result<v1::StatusByReplica> clone_status() const;
  Result<void> cancel_clone() const;
  Result<void> flatten(const v1::FlattenOrder& request) const;
  Result<v1::Dependencies> dependencies() const;

  Result<void> add_replica(const v1::ReplicaAddRequest& request) const;
  Result<void> remove_replica(const v1::ReplicaAddress& request) const;
  Result<v1::VolumeInfo> list_replicas() const;
  Result<v1::StatusByReplica> rebuild_status() const;
  Result<void> cancel_rebuild(const v1::ReplicaAddress& request) const;

 private:
  std::shared_ptr<const RpcPeer> peer_;
  std::stop_token stop_;
};

}  // namespace drover
