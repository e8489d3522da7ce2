#pragma once

#include <memory>

#include "engine/controller/controller.h"
#include "engine/controller/frontend.h"
#include "engine/rpc/rpc_server.h"
#include "engine/rpc/rpc_service.h"

namespace drover {

// VolumeReportGet, and VolumeWatch, which pushes the report after each of `changes`.
void add_report_calls(RpcService& service, ChangeSignal& changes,
                      const std::function<Result<v1::VolumeReport>()>& report);

// Serves ControllerService by gRPC, to callers that name `instance` or none.
Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller,
                                                    Frontend& frontend, std::string instance);

}  // namespace drover
