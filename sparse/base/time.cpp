#include "sparse/base/time.h"

#include <array>
#include <ctime>

#include "sparse/base/event.h"

namespace drover {

Clock::time_point monotonic_now() { return this_task().runtime().now(); }

Result<void> sleep_until(Clock::time_point deadline, const std::stop_token& stop) {
  if (monotonic_now() < deadline) Event{}.wait(stop, deadline);
  if (stop.stop_requested()) return cancelled();
  return {};
}

void wait_for_stop(const std::stop_token& stop) { Event{}.wait(stop); }

std::string utc_timestamp() {
  const std::time_t now = std::chrono::system_clock::to_time_t(this_task().runtime().wall_time());
  std::tm fields{};
  ::gmtime_r(&now, &fields);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &fields)};
}

}  // namespace drover
