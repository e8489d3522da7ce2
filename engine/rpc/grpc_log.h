#pragma once

namespace drover {

// Makes gRPC's own messages lines of Drover's log.
void take_over_grpc_log();

}  // namespace drover
