#pragma once

#include <optional>
#include <string>

#include "manager/messages/wall_time.h"
#include "sparse/base/time.h"

namespace drover {

// Tells how long ago a timestamp in a record was made, by the monotonic clock. So a deadline is not moved by
// a step of the time of day, or by another manager's clock.
class StampClock {
 public:
  virtual ~StampClock() = default;

  // Since this manager began to lead.
  virtual Duration uptime() const = 0;
  // Nothing if the record `id` had it before then.
  virtual std::optional<Duration> age_of(const std::string& id, const Stamp& stamp) const = 0;
};

}  // namespace drover
