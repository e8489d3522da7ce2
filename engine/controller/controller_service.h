#pragma once

#include <memory>

#include "engine/controller/controller.h"
#include "engine/rpc/rpc_server.h"

namespace drover {

// Serves ControllerService by gRPC.
Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller);

}  // namespace drover
