#pragma once

#include <chrono>
#include <stop_token>
#include <string>

#include "sparse/base/result.h"

namespace drover {

using Clock = std::chrono::steady_clock;
using Duration = Clock::duration;

inline double to_seconds(Duration duration) { return std::chrono::duration<double>{duration}.count(); }
inline Duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>{seconds});
}

// The time on the task's runtime, which a simulation replaces.
Clock::time_point monotonic_now();

// Fails only if stopped.
Result<void> sleep_until(Clock::time_point deadline, const std::stop_token& stop);
void wait_for_stop(const std::stop_token& stop);

// The present time, like 2026-03-03T09:00:00Z.
std::string utc_timestamp();

}  // namespace drover
