#pragma once

#include <stop_token>
#include <string>

#include "engine/controller/controller.h"
#include "engine/controller/frontend.h"
#include "engine/process/ready_file.h"

namespace drover {

// Where a volume is served.
struct ServingOptions {
  HostPort listen{"127.0.0.1", 9501};
  NbdAddress nbd;
  bool insecure = false;
  // A call that names another instance is refused.
  std::string instance;
  ReadyFile ready_file;
};

struct ControllerDaemonOptions : ServingOptions {
  ControllerOptions controller;
};

// Checks the name and both addresses, and listens for NBD.
Result<Frontend::Door> claim_ports(const ServingOptions& options, const std::string& volume);

// Attaches the replicas and serves the volume until stopped.
Result<void> run_controller_daemon(const ControllerDaemonOptions& options, const std::stop_token& stop);

}  // namespace drover
