#pragma once

#include "engine/controller/volume_scrubs.h"
#include "sparse/base/backoff.h"

namespace drover {

// Looks after a volume between requests: it drops lost and failed replicas, elects anew after a fault, marks
// an idle volume clean, and scrubs a replica that has seen damage. While nothing changes it does not run.
class VolumeMonitor {
 public:
  VolumeMonitor(ServedVolume& volume, VolumeScrubs& scrubs);

 private:
  void run(const std::stop_token& stop);
  // Both give the time by which to look again, even without a change.
  Clock::time_point inspect();
  Clock::time_point scrub_damaged(const ActiveSet& active);
  void drop_failed(const ActiveSet& active);

  ServedVolume& volume_;
  VolumeScrubs& scrubs_;
  // The rest is the task's own.
  Backoff backoff_;
  std::string reported_fault_;
  Clock::time_point drop_due_ = kNever;
  Clock::time_point scrub_due_ = kNever;
  std::unique_ptr<Job> scrub_;
  Task task_;
};

}  // namespace drover
