#pragma once

#include "engine/agent/replica_host.h"
#include "engine/concurrency/job.h"
#include "sparse/base/mutex.h"

namespace drover {

// Takes the digests of snapshots' content in the background, and keeps the results in their records.
class Hasher {
 public:
  explicit Hasher(ReplicaHost& host) : host_{host} {}

  Result<void> start(const std::string& snapshot);
  void cancel(const std::string& snapshot);
  void cancel_all();
  Result<v1::JobStatus> status(const std::string& snapshot);

 private:
  struct Run {
    std::string snapshot_id;  // A name may be used again.
    std::unique_ptr<Job> job;
  };

  Result<LayerRecord> record_of(const std::string& snapshot) const;

  ReplicaHost& host_;
  Mutex mutex_;
  std::map<std::string, Run> runs_;
};

}  // namespace drover
