#pragma once

#include "engine/agent/replica_counters.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"
#include "sparse/base/mutex.h"
#include "sparse/net/address.h"

namespace drover {

// Makes a rebuilding replica's snapshots equal to a source's, layer by layer. Each pass starts by comparing
// digests, so a fresh rebuild, a catch-up, a resumption and a change of source are all the same thing.
class RebuildTarget {
 public:
  // `address` is the replica's own.
  RebuildTarget(Replica& replica, ReplicaCounters& counters, HostPort address)
      : replica_{replica}, counters_{counters}, address_{std::move(address)} {}

  // If `suspect`, the layers that it keeps are read through, not taken on their checksums.
  Result<void> pull(const v1::RebuildPullRequest& request, bool suspect, const std::stop_token& stop);
  v1::JobStatus status();
  void forget_progress();

 private:
  Replica& replica_;
  ReplicaCounters& counters_;
  const HostPort address_;
  Mutex running_;

  Mutex mutex_;
  Progress progress_;
};

}  // namespace drover
