#pragma once

#include <stop_token>

#include "engine/format/image_format.h"

// Each `image` that is read here must have been found to refer to no other file, as by inspect_image().
namespace drover {

// The size that a guest sees.
Result<std::uint64_t> measure_image(const std::string& image, ImageFormat format);

// A raw copy is sparse.
Result<void> convert_image(const std::string& image, ImageFormat format, const std::string& copy,
                           ImageFormat copy_format, const std::stop_token& stop);

// Onto an NBD export that reads as zeros so far. It does not flush.
Result<void> write_image_to_blank_export(const std::string& image, ImageFormat format, const std::string& uri,
                                         const std::stop_token& stop);

}  // namespace drover
