#pragma once

#include "engine/concurrency/memory_budget.h"
#include "engine/nbd/handshake.h"

namespace drover::nbd {

// Serves requests, many at a time, until the client leaves. Returns once all of them have completed.
Result<void> serve_requests(Socket& socket, const Session& session, MemoryBudget& budget,
                            Duration stall_timeout);

}  // namespace drover::nbd
