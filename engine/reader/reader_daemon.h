#pragma once

#include "engine/controller/controller_daemon.h"
#include "engine/reader/snapshot_reader.h"

namespace drover {

struct ReaderDaemonOptions : ServingOptions {
  ReaderOptions reader;
};

// Serves a snapshot read-only. To the manager it is a controller without replicas.
Result<std::unique_ptr<VolumeDaemon>> start_reader_daemon(const ReaderDaemonOptions& options,
                                                          const std::stop_token& stop);

}  // namespace drover
