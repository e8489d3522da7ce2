#pragma once

#include "engine/controller/checkpoint_timer.h"
#include "engine/controller/volume_clones.h"
#include "engine/controller/volume_flattening.h"
#include "engine/controller/volume_monitor.h"
#include "engine/controller/volume_scrubs.h"

namespace drover {

// Owns a volume: all guest I/O and every change to its snapshots passes through here on its way to the
// replicas. It only wires its parts together, and each of them is safe from any task.
class Controller {
 public:
  static Result<std::unique_ptr<Controller>> start(const ControllerOptions& options,
                                                   const std::stop_token& stop);
  explicit Controller(ControllerOptions options);
  ~Controller() { abandon(); }

  // Ends the jobs, and records that the replicas are alike. Every device must be gone.
  Result<void> close();
  // Lets go of the replicas as a crash would.
  void abandon();
  // What all the parts have to tell.
  Result<v1::VolumeReport> report();

  ServedVolume volume;
  VolumeSnapshots snapshots{volume};
  VolumeClones clones{volume};
  VolumeFlattening flattening{volume};
  Rebuilds rebuilds{volume, snapshots};
  VolumeChecks checks{volume, rebuilds};
  VolumeScrubs scrubs{volume, rebuilds, checks, snapshots};

 private:
  void end_jobs();

  std::optional<VolumeMonitor> monitor_;
  std::optional<CheckpointTimer> checkpoint_timer_;
};

}  // namespace drover
