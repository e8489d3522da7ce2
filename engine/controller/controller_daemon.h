#pragma once

#include <stop_token>
#include <string>
#include <variant>
#include <vector>

#include "engine/controller/controller.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

struct UnixPath {
  std::string path;
};
using NbdAddress = std::variant<std::monostate, HostPort, UnixPath>;

// HOST:PORT or unix:PATH.
Result<NbdAddress> parse_nbd_address(std::string_view text);

struct ControllerDaemonOptions {
  ControllerOptions controller;
  HostPort listen{"127.0.0.1", 9501};
  NbdAddress nbd;
  bool insecure = false;
};

// Attaches the replicas and serves the volume until stopped.
Result<void> run_controller_daemon(const ControllerDaemonOptions& options, const std::stop_token& stop);

}  // namespace drover
