#pragma once

#include "engine/concurrency/job.h"
#include "engine/jobs/replica_counters.h"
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

  // If the replica has seen damage, the layers that it keeps are read through, not taken on their checksums.
  Result<void> pull(const v1::RebuildPullRequest& request, const std::stop_token& stop);
  v1::JobStatus status();
  void forget_progress() { jobs_.forget(jobs_.latest()); }

 private:
  Result<void> copy_layers(const v1::RebuildPullRequest& request, Job& job, const std::stop_token& stop);

  Replica& replica_;
  ReplicaCounters& counters_;
  const HostPort address_;
  JobSlot jobs_{"rebuild", replica_.signals().changes};
};

}  // namespace drover
