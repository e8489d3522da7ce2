#pragma once

#include <memory>

#include "engine/device/block_device.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Writes a transfer's data to a device that reads as zeros so far. The commit is a flush.
std::unique_ptr<Sink> make_blank_device_sink(BlockDevice& device);

}  // namespace drover
