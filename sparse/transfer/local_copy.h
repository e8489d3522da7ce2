#pragma once

#include <stop_token>

#include "sparse/transfer/progress.h"
#include "sparse/transfer/sink.h"

namespace drover {

struct CopyOptions {
  // Bytes of data a second. Zero means no limit.
  std::uint64_t rate = 0;
  // Have the sink make its progress durable every second, for one that can resume.
  bool checkpoints = false;
};

// A transfer with no network in between: opens the sink, copies, and commits.
Result<void> copy_content(Source& source, Sink& sink, const std::stop_token& stop,
                          const ProgressHandler& on_progress = ignore_progress,
                          const CopyOptions& options = {});

}  // namespace drover
