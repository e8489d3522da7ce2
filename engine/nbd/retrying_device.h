#pragma once

#include <memory>

#include "engine/device/block_device.h"
#include "sparse/base/time.h"

namespace drover {

// Repeats a request that needs data from a lazy clone's source, and after `timeout` fails it as an I/O error.
// Between attempts it holds nothing in `device`, so other requests, and pauses, go on.
std::unique_ptr<BlockDevice> with_source_retries(std::unique_ptr<BlockDevice> device, Duration timeout);

// Repeats a request that has found the disks full. Once one has waited for `timeout`, all such requests fail
// at once, until a write has succeeded again.
std::unique_ptr<BlockDevice> with_space_retries(std::unique_ptr<BlockDevice> device, Duration timeout);

}  // namespace drover
