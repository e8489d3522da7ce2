#pragma once

#include "engine/rpc/rpc_server.h"
#include "manager/node/node_agent.h"

namespace drover {

// Serves NodeService by gRPC. Port 0 takes any free port.
Result<std::unique_ptr<RpcServer>> serve_node(const HostPort& address, NodeAgent& agent);

}  // namespace drover
