#include "sparse/base/time.h"

#include <array>
#include <condition_variable>
#include <ctime>
#include <mutex>

namespace drover {

Result<void> sleep_until(Clock::time_point deadline, const std::stop_token& stop) {
  if (Clock::now() < deadline) {
    std::mutex mutex;
    std::unique_lock lock{mutex};
    std::condition_variable_any{}.wait_until(lock, stop, deadline, [] { return false; });
  }
  if (stop.stop_requested()) return cancelled();
  return {};
}

void wait_for_stop(const std::stop_token& stop) {
  while (sleep_until(Clock::now() + std::chrono::hours{1}, stop)) {
  }
}

std::string utc_timestamp() {
  const std::time_t now = std::time(nullptr);
  std::tm fields{};
  ::gmtime_r(&now, &fields);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &fields)};
}

}  // namespace drover
