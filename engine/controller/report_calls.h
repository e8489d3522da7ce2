#pragma once

#include "engine/controller/volume_endpoint.h"
#include "engine/rpc/rpc_service.h"

namespace drover {

// VolumeReportGet, and VolumeWatch, which pushes the report after each of `changes`.
void add_report_calls(RpcService& service, ChangeSignal& changes, const VolumeEndpoint& endpoint,
                      std::function<Result<v1::VolumeReport>()> make_report);

}  // namespace drover
