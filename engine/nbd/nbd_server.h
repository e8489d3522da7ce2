#pragma once

#include <functional>
#include <memory>
#include <string>

#include "engine/device/block_device.h"
#include "engine/nbd/request_memory.h"
#include "sparse/net/connection_server.h"

namespace drover {

struct NbdExport {
  // What a listing shows.
  std::string name;
  // The device for the name that a client asks for, which that client holds until it has gone. The error's
  // message reaches the client.
  std::function<Result<std::unique_ptr<BlockDevice>>(const std::string& name)> open;
  MemoryBudget* memory = &guest_memory();
  // A client that stalls for this long, with memory that others wait for, is dropped.
  Duration stall_timeout = std::chrono::seconds{2};
  // Told of each client that has got a device. The result is released when the client has gone.
  std::function<std::shared_ptr<void>(const Socket& client, const ExportTraits& traits)> on_connect;
};

// Serves fixed newstyle NBD, with structured replies and block status, until destroyed.
std::unique_ptr<ConnectionServer> start_nbd_server(Listener listener, NbdExport exported);

}  // namespace drover
