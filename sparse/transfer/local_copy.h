#pragma once

#include <stop_token>

#include "sparse/transfer/progress.h"
#include "sparse/transfer/sink.h"

namespace drover {

// A transfer with no network in between: opens the sink, copies, and commits.
Result<void> copy_content(Source& source, Sink& sink, const std::stop_token& stop,
                          const ProgressHandler& on_progress = ignore_progress);

}  // namespace drover
