#pragma once

#include "engine/concurrency/job.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

// Takes the digests of snapshots' content in the background, and keeps the results in their records.
class Hasher {
 public:
  explicit Hasher(Replica& replica) : replica_{replica} {}

  Result<void> start(const std::string& snapshot);
  void cancel(const std::string& snapshot);
  void cancel_all();
  Result<v1::JobStatus> status(const std::string& snapshot);

 private:
  struct Hashing {
    std::string snapshot_id;  // A name may be used again.
    std::unique_ptr<Job> job;
  };

  Result<LayerRecord> record_of(const std::string& snapshot) const;

  Replica& replica_;
  Mutex mutex_;
  std::map<std::string, Hashing> hashings_ GUARDED_BY(mutex_);
};

}  // namespace drover
