#pragma once

#include <memory>

#include "engine/nbd/block_device.h"
#include "sparse/base/time.h"

namespace drover {

// Tries a request that lacks a source's data again and again, and after `patience` fails it as an I/O error.
// Between tries it holds nothing in `device`, so other requests, and pauses, go on.
std::unique_ptr<BlockDevice> with_patience(std::unique_ptr<BlockDevice> device, Duration patience);

}  // namespace drover
