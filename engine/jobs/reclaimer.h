#pragma once

#include <atomic>

#include "engine/concurrency/job.h"
#include "engine/replica/replica.h"
#include "sparse/base/task.h"

namespace drover {

// Reclaims in the background after flushes and changes, at most once an interval.
class Reclaimer {
 public:
  Reclaimer(Replica& replica, Duration interval);

  // For as long as a rebuild compares the replica's layers. It returns once no step is under way.
  void suspend();
  void resume();
  // Flushes, and reclaims on the caller's task for up to `limit`. For when the head is about to be sealed.
  void catch_up(Duration limit);

 private:
  Result<void> reclaim_while(const std::function<bool()>& may_go_on);
  Result<void> run(Duration interval, const std::stop_token& stop);

  Replica& replica_;
  std::atomic<bool> is_suspended_ = false;
  IoGate gate_;  // Passed while reclaiming.
  Job job_;
};

}  // namespace drover
