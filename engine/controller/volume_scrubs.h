#pragma once

#include "engine/controller/scrub_pass.h"
#include "engine/controller/volume_checks.h"

namespace drover {

// Runs a volume's scrubs. proto/controller.proto describes the calls.
class VolumeScrubs {
 public:
  VolumeScrubs(ServedVolume& volume, Rebuilds& rebuilds, VolumeChecks& checks, VolumeSnapshots& snapshots)
      : volume_{volume}, rebuilds_{rebuilds}, checks_{checks}, snapshots_{snapshots} {}

  Result<v1::ScrubReportByReplica> run(const std::stop_token& stop);
  // For a member that has met damage in other work.
  Result<v1::ScrubReport> scrub_member(const Link& member, const std::stop_token& stop);

  Result<void> start(const v1::ScrubOrder& order);
  // Of the latest that start() has been given. It has no id if there is none.
  v1::ScrubProgress progress();
  void end_job();

 private:
  Result<v1::ScrubReportByReplica> scrub_all(std::uint64_t from, const ScrubPass::Observer& on_range,
                                             const std::stop_token& stop);
  Result<void> carry_out(const v1::ScrubOrder& order, Job& job, const std::stop_token& stop);
  void resume_failed_purge();

  ServedVolume& volume_;
  Rebuilds& rebuilds_;
  VolumeChecks& checks_;
  VolumeSnapshots& snapshots_;
  Mutex start_mutex_;
  Mutex mutex_;
  v1::ScrubProgress progress_ GUARDED_BY(mutex_);
  std::shared_ptr<Job> job_ GUARDED_BY(mutex_);
};

}  // namespace drover
