#pragma once

#include "manager/client/waits.h"
#include "manager/frontend/controller_locator.h"

namespace drover {

// The two ways in which a front end runs as a process. Each serves NBD on a Unix socket that only its own
// user can open, until the client's stop.

struct ConnectOptions {
  std::string volume;
  std::string socket;
  std::string node;
  bool is_read_only = false;
  Duration failover_timeout = kDefaultFailoverTimeout;
};

// For any number of clients, under a ticket of its own. `on_ready` is called once the volume is attached.
Result<void> run_connect(const ManagerClient& manager, const ConnectOptions& options,
                         const VolumeObserver& on_waiting,
                         const std::function<void(const v1::Volume&)>& on_ready);

struct DeviceFrontEndOptions {
  TicketRef held;
  std::string folder;  // As in helper_folder.h.
  bool is_read_only = false;
  Duration failover_timeout = kDefaultFailoverTimeout;
};

// For one block device, under a ticket that its starter has taken. It ends when the device lets go.
Result<void> run_device_front_end(const ManagerClient& manager, const DeviceFrontEndOptions& options);

}  // namespace drover
