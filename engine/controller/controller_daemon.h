#pragma once

#include <stop_token>
#include <string>

#include "engine/controller/controller.h"
#include "engine/controller/frontend.h"

namespace drover {

struct ControllerDaemonOptions {
  ControllerOptions controller;
  HostPort listen{"127.0.0.1", 9501};
  NbdAddress nbd;
  bool insecure = false;
  // A call that names another instance is refused.
  std::string instance;
  std::function<Result<void>()> on_ready = [] { return Result<void>{}; };
};

// Attaches the replicas and serves the volume until stopped.
Result<void> run_controller_daemon(const ControllerDaemonOptions& options, const std::stop_token& stop);

}  // namespace drover
