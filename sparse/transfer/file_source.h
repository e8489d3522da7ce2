#pragma once

#include <memory>
#include <string>

#include "sparse/disk/file_system.h"
#include "sparse/transfer/source.h"

namespace drover {

// A file of any length, or a block device. A file whose transfer is unfinished is refused.
Result<std::unique_ptr<Source>> open_file_source(FileSystem& fs, const std::string& path);

}  // namespace drover
