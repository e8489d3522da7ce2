#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "engine/concurrency/worker_pool.h"
#include "engine/nbd/block_device.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

namespace drover {

// A replica as its controller sees it. Only the latest controller to attach may use it: once attach() has
// returned, nothing from an earlier one is still under way or can start.
class ReplicaHost {
 public:
  explicit ReplicaHost(Replica& replica);

  Replica& replica() const { return replica_; }

  v1::ReplicaInfo info() const;
  Result<v1::Attachment> attach(const v1::ReplicaAttachRequest& request);
  Result<void> snapshot(const v1::ReplicaSnapshotRequest& request);
  Result<void> revert(const v1::ReplicaRevertRequest& request);
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);

  Result<void> check_id(const std::string& replica_id) const;
  // Runs `action` if `attachment` is the present one, and holds attach() off meanwhile.
  Result<void> as_attached(const v1::Attachment& attachment, const std::function<Result<void>()>& action);

 private:
  Replica& replica_;
  const std::string id_;
  IoGate epoch_gate_;  // Paused to change epoch_.
  std::uint64_t epoch_;
  WorkerPool workers_;
};

}  // namespace drover
