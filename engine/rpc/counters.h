#pragma once

#include "proto/replica.pb.h"
#include "sparse/base/random.h"
#include "sparse/base/time.h"

namespace drover {

// Where and when a set of counters started from zero.
class CountersOrigin {
 public:
  v1::Counters stamped(v1::Counters counters) const {
    counters.set_id(id_);
    counters.set_age_seconds(to_seconds(monotonic_now() - began_));
    return counters;
  }

 private:
  std::string id_ = random_uuid();
  Clock::time_point began_ = monotonic_now();
};

}  // namespace drover
