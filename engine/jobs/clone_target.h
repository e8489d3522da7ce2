#pragma once

#include "engine/concurrency/job.h"
#include "engine/jobs/replica_counters.h"
#include "engine/replica/replica.h"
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
  Result<void> clone(const v1::SnapshotCloneRequest& request, bool resumes, Job& job,
                     const std::stop_token& stop);

  Replica& replica_;
  ReplicaCounters& counters_;
  const HostPort address_;
  JobSlot jobs_{"clone", replica_.signals().changes};
};

}  // namespace drover
