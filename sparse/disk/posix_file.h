#pragma once

#include <memory>
#include <string>

#include "sparse/disk/file_system.h"

namespace drover {

// The File behind real_file_system().
Result<std::unique_ptr<File>> open_posix_file(const std::string& path, OpenMode mode);

}  // namespace drover
