#pragma once

#include <map>
#include <string>
#include <vector>

#include "engine/concurrency/change_signal.h"
#include "proto/controller.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

// The repairs that a controller has made, and the damage that it could not repair. Safe from any task.
class DamageLog {
 public:
  explicit DamageLog(ChangeSignal& changes) : changes_{changes} {}

  // Without `blocks`, the replica has failed to take the repair.
  void note_repair(const std::string& replica_url, std::uint64_t blocks, const std::string& where);
  void note_loss(std::uint64_t blocks, const std::string& where);
  // A scrub that has checked everything knows better. It keeps the losses that were noted after `mark`.
  std::uint64_t mark();
  void forget_losses_before(std::uint64_t mark);

  void describe(v1::VolumeInfo& info);
  void describe(v1::VolumeReport& report);
  void add_to(v1::Counters& counters);

 private:
  ChangeSignal& changes_;
  Mutex mutex_;
  std::map<std::string, v1::RepairTally> repairs_ GUARDED_BY(mutex_);
  // Each with the count of lost blocks when it was last met.
  std::map<std::string, std::uint64_t> losses_ GUARDED_BY(mutex_);
  std::uint64_t repaired_blocks_ GUARDED_BY(mutex_) = 0;
  std::uint64_t lost_blocks_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
