#pragma once

#include "engine/process/ready_file.h"
#include "engine/rpc/control_address.h"

namespace drover {

struct DataPlaneOptions {
  ControlAddress listen = HostPort{"127.0.0.1", 9490};
  bool insecure = false;
  ReadyFile ready_file;
};

// Serves DataPlaneService until stopped, and then closes every instance.
Result<void> run_data_plane_daemon(const DataPlaneOptions& options, const std::stop_token& stop);

}  // namespace drover
