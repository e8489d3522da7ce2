#pragma once

#include "tests/simulation/guest.h"

namespace drover {

// What an operator or a manager does to a volume. Each call records what the volume has then promised.
class Operations {
 public:
  Operations(SimulatedCluster& cluster, Guest& guest, ExpectedVolume& expected, Findings& findings)
      : cluster_{cluster},
        rng_{cluster.fabric.runtime().rng()},
        guest_{guest},
        expected_{expected},
        findings_{findings} {}

  // One of the next five, which may all run beside the guest.
  void run_any(Controller& controller);
  // Gives the name, whether it was taken or not.
  std::string take_snapshot(Controller& controller);
  void remove_snapshot(Controller& controller);
  void expand(Controller& controller);
  void scrub(Controller& controller);
  void rebuild(Controller& controller, const SimulatedNode& node);

  // The guest must be disconnected.
  void revert(Controller& controller);
  void purge_and_wait(Controller& controller);

  // Whether a removal may be followed by the death of every disk.
  bool may_kill_disks = true;

 private:
  SimulatedCluster& cluster_;
  Rng& rng_;
  Guest& guest_;
  ExpectedVolume& expected_;
  Findings& findings_;
  std::uint64_t snapshots_tried_ = 0;
};

}  // namespace drover
