#pragma once

#include "manager/host/mounts.h"

// Making a filesystem fill its device.
namespace drover {

// False if only a tail is left that is too small for the filesystem to use.
Result<bool> has_room_to_grow(const std::string& device, const Mount& mount);

// Does nothing if it fills its device.
Result<void> grow_mounted(const std::string& device, const Mount& mount);

// Grows an ext filesystem that this process could not grow once it is mounted.
Result<void> grow_ext_before_mount(const std::string& device);

}  // namespace drover
