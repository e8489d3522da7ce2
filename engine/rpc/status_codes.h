#pragma once

#include "engine/device/io_outcome.h"
#include "engine/rpc/transport.h"

// Between Drover's errors and the statuses that carry them.
namespace drover {

RpcStatus to_rpc_status(const Result<void>& result);
RpcStatus to_rpc_status(const IoOutcome& outcome);

// Of a status that is not kOk. `peer` is like "the replica at 127.0.0.1:9502".
Error error_in(const RpcStatus& status, const std::string& peer);
IoOutcome outcome_in(const RpcStatus& status, const std::string& peer);

}  // namespace drover
