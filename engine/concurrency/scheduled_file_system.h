#pragma once

#include "engine/concurrency/io_scheduler.h"

namespace drover {

// `fs`, with each call that may wait for the disk passed through `scheduler`. That is the scheduler of
// `directory`; a file that lies elsewhere gets the one of its own disk. Its files may outlive it.
std::unique_ptr<FileSystem> make_scheduled_file_system(FileSystem& fs, std::string directory,
                                                       std::shared_ptr<IoScheduler> scheduler);

}  // namespace drover
