#pragma once

namespace drover {

// Before its first use. It also makes gRPC's own messages lines of Drover's log.
void set_up_grpc();

}  // namespace drover
