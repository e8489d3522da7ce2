#pragma once

#include "engine/concurrency/io_scheduler.h"

namespace drover {

// `fs`, with each call that may wait for the disk passed through `scheduler`. Its files may outlive it.
std::unique_ptr<FileSystem> make_scheduled_file_system(FileSystem& fs,
                                                       std::shared_ptr<IoScheduler> scheduler);

}  // namespace drover
