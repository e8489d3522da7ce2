#pragma once

#include <functional>

#include "csi/host/block_devices.h"

namespace drover {

// Has `driver` attach the device. Neither driver speaks TLS, so for an nbds URI a `drover-engine tunnel` is
// started first, in `cgroup` if that is given. It ends by itself when the device lets go.
Result<Device> attach_through_tunnel(const DeviceDriver& driver, DeviceRequest request,
                                     const std::string& cgroup);

}  // namespace drover
