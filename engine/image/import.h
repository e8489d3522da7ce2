#pragma once

#include <optional>
#include <stop_token>
#include <string>

#include "engine/format/image_format.h"
#include "sparse/transfer/progress.h"

namespace drover {

struct ImportRequest {
  std::string image;
  std::string directory;
  std::optional<ImageFormat> format;
};

// Makes a new replica whose head holds the image, padded with zeros to whole sectors. Returns its size.
Result<std::uint64_t> import_image(const ImportRequest& request, const std::stop_token& stop,
                                   const ProgressHandler& on_progress);

}  // namespace drover
