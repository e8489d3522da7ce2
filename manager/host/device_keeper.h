#pragma once

#include "manager/frontend/controller_locator.h"
#include "manager/frontend/helper_folder.h"

namespace drover {

// Does for a device what its front end must not: a thread that waits for the device could keep a front end
// that has been killed from ending, and with it the device's connection.
struct KeeperOptions {
  TicketRef held;
  HelperFolder front_end;
  std::string tag;
  bool is_standalone = false;  // As in HelperOrder.
};

// Runs until the front end has ended. If that has died, it disconnects the device, which fails its requests.
Result<void> run_device_keeper(const ManagerClient& manager, const KeeperOptions& options);

}  // namespace drover
