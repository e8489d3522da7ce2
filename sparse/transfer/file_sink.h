#pragma once

#include <memory>
#include <string>

#include "sparse/disk/file_system.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Lies beside a regular file from before its first new byte until after its last is durable.
std::string incomplete_marker_of(const std::string& path);

// Writes a file or a block device in place. A file is made if absent and ends at the source's length; a
// device must be large enough, and keeps what lies past the source's length. Nothing changes before open().
//
// Progress is remembered in memory only. Anyone may alter a file between two runs, so a later run compares.
Result<std::unique_ptr<Sink>> open_file_sink(FileSystem& fs, const std::string& path);

}  // namespace drover
