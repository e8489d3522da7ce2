#pragma once

#include <memory>

#include "engine/controller/controller.h"
#include "engine/controller/volume_endpoint.h"
#include "engine/rpc/rpc_server.h"

namespace drover {

// Serves ControllerService by gRPC, to callers that name `instance` or none.
Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller,
                                                    VolumeEndpoint& endpoint, std::string instance);

}  // namespace drover
