#pragma once

#include <memory>

#include "engine/controller/activities.h"
#include "engine/controller/mirror.h"
#include "engine/controller/write_arbiter.h"

namespace drover {

// A volume as one NBD connection sees it. Each device flushes when it is destroyed, because many tools leave
// without a flush and still expect their data to be safe.

struct ClientContext {
  Mirror& mirror;
  ReplicaSet& replicas;
  WriteArbiter& arbiter;
  Activities::Token activity;
};

// For a client that has no front end.
std::unique_ptr<BlockDevice> make_direct_device(ClientContext context);
// If the volume loses its members, it hangs up in place of failing a request.
std::unique_ptr<BlockDevice> make_session_device(ClientContext context, SessionPtr session,
                                                 std::uint64_t epoch);

}  // namespace drover
