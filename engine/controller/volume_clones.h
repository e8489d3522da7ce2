#pragma once

#include "engine/concurrency/job.h"
#include "engine/controller/served_volume.h"

namespace drover {

// A volume as the source and as the target of a clone. proto/controller.proto describes the calls.
class VolumeClones {
 public:
  explicit VolumeClones(ServedVolume& volume) : volume_{volume} {}

  Result<void> export_volume(const v1::ExportSpec& spec, const std::stop_token& stop);
  // It waits for the clone. A stop ends only the wait.
  Result<void> start(const v1::VolumeCloneRequest& request, const std::stop_token& stop);
  Result<v1::StatusByReplica> status();
  Result<void> cancel();
  // For a volume that is closing. What has arrived is kept.
  void end_job();

 private:
  struct Attempt {
    v1::VolumeCloneRequest request;
    std::string snapshot_id;  // For a linked clone, whose layers keep their ids.
    std::atomic<bool> given_up = false;
    std::unique_ptr<Job> job;
  };

  std::shared_ptr<Attempt> latest();
  Result<void> clone_members(Attempt& attempt, const std::vector<v1::Peer>& sources,
                             const std::stop_token& stop);

  ServedVolume& volume_;
  Mutex mutex_;
  std::shared_ptr<Attempt> latest_ GUARDED_BY(mutex_);
};

}  // namespace drover
