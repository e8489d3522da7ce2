#include "tests/simulator/fabric.h"

#include <algorithm>

namespace drover {

using namespace std::chrono_literals;

Duration Fabric::fault_time() {
  const std::array<Duration, 3> scales{30ms, 1s, kLongestFault};
  return runtime_.random_time(runtime_.rng().pick(scales));
}

void Fabric::cut(const std::string& from, const std::string& to, Duration time) {
  Clock::time_point& until = cut_until_[{from, to}];
  until = std::max(until, runtime_.now() + time);
}

void Fabric::isolate(const std::string& host, Duration time) {
  isolated_until_[host] = std::max(isolated_until_[host], runtime_.now() + time);
}

bool Fabric::travel(const std::string& from, const std::string& to, const std::stop_token& stop,
                    Clock::time_point deadline) {
  Clock::time_point due =
      runtime_.now() + 20us + runtime_.random_time(strikes(20) ? fault_time() + 1us : 400us);
  while (runtime_.now() < due) {
    if (!sleep_until(std::min(due, deadline), stop) || due > deadline) return false;
    if (from != to) due = std::max({due, cut_until_[{from, to}], isolated_until_[from], isolated_until_[to]});
  }
  return true;
}

}  // namespace drover
