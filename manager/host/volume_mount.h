#pragma once

#include "manager/host/mount_order.h"
#include "manager/host/node_devices.h"

namespace drover {

// Formats the device if it is empty, checks it, mounts it, and grows the filesystem.
Result<void> mount_volume(const MountOrder& order, const Device& device);
// Only the last of those.
void fill_device(const MountOrder& order, const Device& device);
// Unmounts `path`, if the device is mounted there, and detaches the device. It refuses while there is another
// mount.
Result<void> take_down(const NodeDevices& devices, const Device& device, const std::string& path);

}  // namespace drover
