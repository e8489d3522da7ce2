#pragma once

#include "manager/host/mount_order.h"

namespace drover {

// Gives the type of the filesystem on `device`, and first makes one if the volume holds nothing but zeros, or
// the remains of an unfinished mkfs.
Result<std::string> ensure_filesystem(const MountOrder& order, const std::string& device);

// Tells the manager that an mkfs has begun, or that none is unfinished.
Result<void> note_formatting(const MountOrder& order, bool is_formatting);

}  // namespace drover
