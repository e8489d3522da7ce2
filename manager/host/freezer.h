#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "manager/client/manager_client.h"
#include "manager/host/block_devices.h"

namespace drover {

struct FreezerOptions {
  ManagerClient manager;
  // The name under which the manager asks for freezes.
  std::string client;
  // If it is given, the freezes of other volumes are left to other processes.
  std::string only_volume;
  std::function<std::optional<Device>(const std::string& volume)> find_device;
  // If it is given, what it returns keeps the volume from being mounted or unmounted meanwhile.
  std::function<Result<std::shared_ptr<void>>(const std::string& volume)> claim;
};

// Until the manager's client is stopped: freezes each filesystem that a snapshot waits for, tells the
// manager, and thaws it once the snapshot is taken. A device without a filesystem is only synced.
void serve_freezes(const FreezerOptions& options);

}  // namespace drover
