#pragma once

#include "manager/frontend/controller_locator.h"
#include "manager/host/block_devices.h"

namespace drover {

// A block device is served by two processes that outlive their starter: its front end, and its keeper.
struct HelperOrder {
  ManagerClient manager;
  TicketRef held;
  Duration failover_timeout = kDefaultFailoverTimeout;
  // The keeper also follows expansions, and freezes the filesystem for snapshots. CSI does both itself.
  bool is_standalone = false;
};

// Starts both, in `cgroup` if that is given, and has `driver` attach the device to the front end.
Result<Device> attach_through_front_end(const DeviceDriver& driver, DeviceRequest request,
                                        const HelperOrder& order, const std::string& cgroup);

}  // namespace drover
