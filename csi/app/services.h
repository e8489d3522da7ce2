#pragma once

#include "csi/controller/controller_calls.h"
#include "csi/node/node_calls.h"
#include "engine/rpc/rpc_server.h"

namespace drover {

// Serves all of CSI by gRPC, on a Unix socket. SnapshotMetadata is served whether or not it is advertised.
Result<std::unique_ptr<RpcServer>> serve_csi(const std::string& socket_path, const ControllerCall& controller,
                                             const NodeCall& node, bool advertises_metadata);

}  // namespace drover
