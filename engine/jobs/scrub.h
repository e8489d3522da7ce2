#pragma once

#include "engine/concurrency/job.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

// Finding silent damage in sealed layers, and mending it. proto/replica.proto describes the calls.
namespace drover {

class Scrubber {
 public:
  explicit Scrubber(Replica& replica) : replica_{replica} {}
  Result<v1::ScrubReport> run(const v1::ScrubRequest& request, const std::stop_token& stop);

 private:
  Replica& replica_;
  JobSlot jobs_{"scrub", replica_.signals().changes};
};

Result<v1::BlocksGetResponse> find_blocks(Replica& replica, const v1::BlocksGetRequest& request);

}  // namespace drover
