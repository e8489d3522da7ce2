#pragma once

#include "engine/device/session_terms.h"
#include "engine/frontend/failover_device.h"
#include "engine/frontend/front_end_options.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"

namespace drover {

// Keeps a device supplied with a session: it finds the controller, shakes hands, and replays the log. The
// locator is asked only while there is no session, or while the controller is silent.
class Reconnector {
 public:
  // After `given_up`, every request fails.
  Reconnector(const FrontEndOptions& options, FailoverDevice& device, const std::stop_token& given_up)
      : options_{options},
        device_{device},
        task_{[this, given_up](const std::stop_token& stop) { run(NestedStop{stop, given_up}.token()); }} {}

  bool is_read_only() const { return is_read_only_; }

 private:
  struct Connection {
    std::unique_ptr<NbdClient> client;
    SessionGrant grant;
  };

  void run(const std::stop_token& stop);
  // Gives the controller that takes over from `location`.
  Result<ControllerLocation> stay_with(const ControllerLocation& location, const std::stop_token& stop);
  // Fails with kDenied if no later attempt can succeed.
  Result<Connection> establish(const ControllerLocation& location, const std::stop_token& stop);
  Result<ExportTraits> shake_hands(Socket& socket, const ControllerLocation& location);
  void note_obstacle(const Error& obstacle);

  const FrontEndOptions& options_;
  FailoverDevice& device_;
  std::atomic<bool> is_read_only_ = options_.is_read_only;
  // The rest is the task's own.
  SessionRequest request_{.front_end = random_uuid(), .writes = !options_.is_read_only};
  std::uint64_t last_sessionless_generation_ = 0;
  std::string last_obstacle_;
  Task task_;
};

}  // namespace drover
