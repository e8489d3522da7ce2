#pragma once

#include "engine/agent/replica_host.h"
#include "engine/concurrency/worker_pool.h"
#include "engine/device/block_device.h"

namespace drover {

// The replica as a block device, if `export_name` names its present attachment. Requests run on `workers`.
Result<std::unique_ptr<BlockDevice>> open_replica_device(ReplicaHost& host, WorkerPool& workers,
                                                         const std::string& export_name);

}  // namespace drover
