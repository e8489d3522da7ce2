#pragma once

#include <stop_token>
#include <string>

#include "engine/controller/controller.h"
#include "engine/controller/volume_endpoint.h"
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
  // The named clients whose front ends are expected back.
  std::set<std::string> clients;
};

struct ControllerDaemonOptions : ServingOptions {
  ControllerOptions controller;
};

// A controller or a snapshot reader, with its servers. It serves until it is closed or destroyed.
class VolumeDaemon {
 public:
  virtual ~VolumeDaemon() = default;
  // Stops serving, and records a clean stop where it can.
  virtual void close() = 0;
};

using VolumeStarter = std::function<Result<std::unique_ptr<VolumeDaemon>>(const std::stop_token&)>;

VolumeEndpoint::Served as_served(ServedVolume& volume);

// Checks the name and both addresses, and listens for NBD.
Result<NbdListener> claim_ports(const ServingOptions& options, const std::string& volume);
// Attaches the replicas, and serves the volume.
Result<std::unique_ptr<VolumeDaemon>> start_controller_daemon(const ControllerDaemonOptions& options,
                                                              const std::stop_token& stop);
// Runs a daemon as a process of its own, until stopped.
Result<void> run_volume_daemon(const std::string& volume, const ReadyFile& ready_file,
                               const VolumeStarter& start, const std::stop_token& stop);

}  // namespace drover
