#pragma once

#include "manager/client/waits.h"
#include "manager/host/node_devices.h"

namespace drover {

// The volumes that `drover volume map` and `mount` have made devices of on this machine. The kernel's tables
// are the only record of them, and each has a mount ticket. Asking for what already holds succeeds. It needs
// root.

struct LocalVolumeOptions {
  std::string volume;
  std::string node;
  bool is_read_only = false;
  DriverChoice devices = DriverChoice::kAuto;
  Duration failover_timeout = kDefaultFailoverTimeout;
  VolumeObserver on_waiting;
  // These are for a mount.
  std::string directory;
  std::string fs_type;
  std::vector<std::string> mount_options;
};

// Each gives the device's path.
Result<std::string> map_volume(const ManagerClient& manager, const LocalVolumeOptions& options);
Result<std::string> mount_local_volume(const ManagerClient& manager, const LocalVolumeOptions& options);

struct Released {
  std::string volume;
  std::string device;  // Empty if it had none.
};

// It refuses while the device is mounted.
Result<Released> unmap_volume(const ManagerClient& manager, const std::string& volume);
Result<Released> unmount_local_volume(const ManagerClient& manager, const std::string& volume_or_directory);

}  // namespace drover
