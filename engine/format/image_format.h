#pragma once

#include <cstdint>
#include <optional>
#include <stop_token>

#include "sparse/disk/file.h"

namespace drover {

enum class ImageFormat : std::uint8_t { kRaw, kQcow2 };

Result<ImageFormat> parse_image_format(std::string_view name);

struct ImageInfo {
  ImageFormat format = ImageFormat::kRaw;
  std::uint64_t virtual_size = 0;
};

// Tells the format from the first bytes, unless it is `stated`. Refuses formats that would be garbage as raw,
// and qcow2 that refers to other files: an image from outside must not make us read a path of its choosing.
Result<ImageInfo> inspect_image(File& file, std::optional<ImageFormat> stated);

// Writes the content of a qcow2 image that inspect_image() has passed as a sparse raw file.
Result<void> convert_qcow2(const std::string& image, const std::string& raw, const std::stop_token& stop);

// The same, onto an NBD export that reads as zeros so far. It does not flush.
Result<void> write_qcow2_to_blank_export(const std::string& image, const std::string& uri,
                                         const std::stop_token& stop);

Result<void> convert_to_qcow2(const std::string& raw, const std::string& image, const std::stop_token& stop);

}  // namespace drover
