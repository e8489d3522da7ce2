#pragma once

#include <stop_token>

#include "engine/concurrency/job.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

namespace drover {

// Finds silent damage in a replica, one range of the volume at a time. proto/replica.proto describes the
// calls.
class Scrubber {
 public:
  explicit Scrubber(Replica& replica) : replica_{replica} {}

  Result<v1::ScrubPlan> plan();
  Result<v1::ScrubReport> run(const v1::ScrubRequest& request, const std::stop_token& stop);

 private:
  Replica& replica_;
  JobSlot jobs_{"scrub", replica_.signals().changes};
};

}  // namespace drover
