#pragma once

#include <stop_token>
#include <string>

#include "sparse/base/result.h"
#include "sparse/transfer/progress.h"

namespace drover {

struct DumpRequest {
  std::string directory;
  std::string output;
  std::string snapshot;  // Empty for the head.
  std::string backing_file;
  bool ignore_checksums = false;
};

// Writes a stopped replica's content as one sparse raw file, which appears whole or not at all, or onto a
// block device. The replica is not written to.
Result<void> dump_replica(const DumpRequest& request, const std::stop_token& stop,
                          const ProgressHandler& on_progress);

}  // namespace drover
