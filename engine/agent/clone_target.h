#pragma once

#include "engine/agent/replica_counters.h"
#include "engine/agent/replica_host.h"
#include "sparse/base/mutex.h"
#include "sparse/net/address.h"
#include "sparse/transfer/progress.h"

namespace drover {

// A replica as the target of a clone. proto/replica.proto describes the calls.
class CloneTarget {
 public:
  // `address` is the replica's own.
  CloneTarget(Replica& replica, ReplicaCounters& counters, HostPort address)
      : replica_{replica}, counters_{counters}, address_{std::move(address)} {}

  Result<void> run(const v1::SnapshotCloneRequest& request, const std::stop_token& stop);
  Result<void> cancel();
  v1::JobStatus status();

 private:
  Replica& replica_;
  ReplicaCounters& counters_;
  const HostPort address_;
  Mutex running_;

  Mutex mutex_;
  std::stop_source cancel_;
  Progress progress_;
};

}  // namespace drover
