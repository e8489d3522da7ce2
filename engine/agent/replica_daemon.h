#pragma once

#include <stop_token>
#include <string>

#include "engine/replica/replica.h"
#include "sparse/net/address.h"

namespace drover {

struct ReplicaDaemonOptions {
  std::string directory;
  HostPort listen{"127.0.0.1", 9502};
  ReplicaOptions replica;
  bool insecure = false;
};

// Serves a replica and its sync agent until stopped, then closes the replica cleanly.
Result<void> run_replica_daemon(const ReplicaDaemonOptions& options, const std::stop_token& stop);

}  // namespace drover
