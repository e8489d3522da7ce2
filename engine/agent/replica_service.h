#pragma once

#include <memory>

#include "engine/agent/sync_agent.h"
#include "engine/rpc/rpc_server.h"

namespace drover {

// Serves ReplicaService and SyncAgentService by gRPC.
Result<std::unique_ptr<RpcServer>> serve_replica(const HostPort& address, ReplicaHost& host,
                                                 SyncAgent& agent);

}  // namespace drover
