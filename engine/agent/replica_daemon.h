#pragma once

#include <stop_token>

#include "engine/process/ready_file.h"
#include "engine/replica/replica.h"
#include "sparse/net/address.h"

namespace drover {

struct ReplicaDaemonOptions {
  std::string directory;
  HostPort listen{"127.0.0.1", 9502};
  ReplicaOptions replica;
  bool insecure = false;
  ReadyFile ready_file;
  // For the log, until a controller has told it.
  std::string volume;
  // Told the name of its volume, whenever a controller records that.
  std::function<void(const std::string&)> on_volume_name = [](const std::string& /*name*/) {};
  // The least time between two searches for blocks of removed layers that the head has covered.
  Duration reclaim_interval = std::chrono::seconds{1};
};

// A replica and its sync agent, served until this is destroyed.
class ReplicaDaemon {
 public:
  static Result<std::unique_ptr<ReplicaDaemon>> start(FileSystem& fs, const ReplicaDaemonOptions& options,
                                                      const std::stop_token& stop);
  virtual ~ReplicaDaemon() = default;

  virtual Replica& replica() = 0;
  // Stops serving, and closes the replica cleanly.
  virtual Result<void> close() = 0;
};

// As a process of its own.
Result<void> run_replica_daemon(ReplicaDaemonOptions options, const std::stop_token& stop);

}  // namespace drover
