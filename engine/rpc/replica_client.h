#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "proto/replica.pb.h"
#include "sparse/net/address.h"

namespace drover {

class RpcPeer;

// A replica on port P serves NBD on P+1, and receives transfers on P+3 to P+9.
inline constexpr int kReplicaNbdPortOffset = 1;
inline constexpr int kFirstReceiverPortOffset = 3;
inline constexpr int kLastReplicaPortOffset = 9;

inline std::string replica_url(const HostPort& address) { return "tcp://" + address.text(); }

// The NBD export by which one controller reaches one replica.
inline std::string export_name_of(const v1::Attachment& attachment) {
  return attachment.replica_id() + "/" + std::to_string(attachment.epoch());
}

// proto/replica.proto describes the calls. Safe from any thread.
class ReplicaClient {
 public:
  explicit ReplicaClient(const HostPort& address);

  Result<v1::ReplicaInfo> get(const std::stop_token& stop = {}) const;
  Result<v1::Attachment> attach(const v1::ReplicaAttachRequest& request) const;
  Result<void> snapshot(const v1::ReplicaSnapshotRequest& request) const;
  Result<void> revert(const v1::ReplicaRevertRequest& request) const;

  Result<void> export_volume(const v1::VolumeExportRequest& request, const std::stop_token& stop) const;
  Result<void> clone(const v1::SnapshotCloneRequest& request, const std::stop_token& stop) const;
  Result<v1::CloneStatus> clone_status(const v1::SnapshotCloneStatusRequest& request) const;
  Result<void> cancel_clone(const v1::SnapshotCloneCancelRequest& request) const;

 private:
  std::shared_ptr<const RpcPeer> peer_;
};

}  // namespace drover
