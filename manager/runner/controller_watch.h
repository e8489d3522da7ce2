#pragma once

#include "engine/rpc/controller_client.h"
#include "sparse/base/mutex.h"

namespace drover {

// The latest report of one controller, which that pushes. A controller of the first release has to be polled.
// Safe from any task.
class ControllerWatch {
 public:
  // Called with each new report, and with null for a failure or when polling has to begin.
  using Listener = std::function<void(const v1::VolumeReport*)>;

  ControllerWatch(const HostPort& address, const std::string& name, Listener on_change)
      : client_{address, {}, name}, on_change_{std::move(on_change)} {}

  const ControllerClient& client() const { return client_; }

  // Keeps the stream open until close() or the stop.
  void follow(const std::stop_token& stop);
  // Until then it also pings the controller, and so notices within seconds that it hangs or is cut off.
  void keep_pinging(const std::stop_token& stop);
  // Stops when the next ping fails.
  std::stop_token silence();
  void close() { closed_.request_stop(); }
  // Asks for a report, so that the latest is no older than this call.
  void refresh(const std::stop_token& stop);

  // Nothing until it has answered or failed. A polled report is given only once.
  std::optional<Result<v1::VolumeReport>> take_latest();
  bool is_polled() const { return is_polled_; }

 private:
  // `stream` is that of the stream which has brought it, if one has.
  void note_answer(Result<v1::VolumeReport> answer, const std::stop_token& stream = {});

  const ControllerClient client_;
  const Listener on_change_;
  std::stop_source closed_;
  std::atomic<bool> is_polled_ = false;
  std::atomic<std::uint64_t> polls_ = 0;

  Mutex mutex_;
  std::stop_source stream_ GUARDED_BY(mutex_);
  std::stop_source silence_ GUARDED_BY(mutex_);
  std::optional<Result<v1::VolumeReport>> latest_ GUARDED_BY(mutex_);
  std::uint64_t sequence_ GUARDED_BY(mutex_) = 0;
  Clock::time_point heard_at_ GUARDED_BY(mutex_) = monotonic_now();
};

}  // namespace drover
