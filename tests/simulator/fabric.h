#pragma once

#include <map>
#include <string>

#include "tests/simulator/simulated_runtime.h"

namespace drover {

// One life of a program on a host. Once it is dead nothing leaves it, although its tasks have yet to end.
struct ProcessIdentity {
  std::string host;
  std::stop_source death;

  bool is_dead() const { return death.stop_requested(); }
};

// The wires between hosts: how long a message takes, which paths are cut, and how often messages go astray.
class Fabric {
 public:
  // No fault outlasts this, and no message is later.
  static constexpr Duration kLongestFault = std::chrono::seconds{8};

  explicit Fabric(SimulatedRuntime& runtime) : runtime_{runtime} {}

  SimulatedRuntime& runtime() const { return runtime_; }
  // Mostly shorter than the cluster's timeouts, and sometimes longer.
  Duration fault_time();

  // In one direction. What is sent meanwhile arrives afterwards, as with TCP.
  void cut(const std::string& from, const std::string& to, Duration time);
  void isolate(const std::string& host, Duration time);
  void make_lossy(Duration time) { lossy_until_ = runtime_.now() + time; }
  // Whether one more thing goes wrong now, which can be only while the fabric is lossy.
  bool strikes(std::uint64_t odds) { return runtime_.now() < lossy_until_ && runtime_.rng().one_in(odds); }

  // Takes as long as a message would. False if the stop or the deadline came first.
  bool travel(const std::string& from, const std::string& to, const std::stop_token& stop = {},
              Clock::time_point deadline = kNever);

 private:
  SimulatedRuntime& runtime_;
  std::map<std::pair<std::string, std::string>, Clock::time_point> cut_until_;
  std::map<std::string, Clock::time_point> isolated_until_;
  Clock::time_point lossy_until_;
};

}  // namespace drover
