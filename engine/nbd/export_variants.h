#pragma once

#include <memory>

#include "engine/device/block_device.h"
#include "engine/device/export_names.h"

// Serves the variants that export_names.h describes.
namespace drover {

Result<std::unique_ptr<BlockDevice>> as_variant(std::unique_ptr<BlockDevice> device,
                                                std::string_view variant);

// What follows the volume's name in `export_name`, which may leave that out.
Result<std::string> variant_in(const std::string& export_name, const std::string& volume);

}  // namespace drover
