#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "engine/concurrency/range_locks.h"
#include "engine/frontend/replay_log.h"
#include "engine/nbd/nbd_client.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {

enum class WriteMode : std::uint8_t {
  kWriteBack,     // A change is acknowledged once it is applied, and is logged until it is flushed.
  kWriteThrough,  // A change is acknowledged once it is durable.
};

// A volume that outlives its connections. Requests go to the present session. Those that a lost session has
// not answered wait for the next one, and fail once they have waited for the timeout. Safe from any task.
class FailoverDevice final : public BlockDevice {
 public:
  // It flushes by itself at a quarter of `max_log_bytes`, slows changes from half, and writes through at the
  // limit.
  FailoverDevice(Duration timeout, std::uint64_t max_log_bytes)
      : timeout_{timeout}, max_log_bytes_{max_log_bytes} {}

  std::uint64_t size() const override { return size_; }
  void submit(const BlockRequest& request, Completion done) override;
  bool has_unflushed_writes();

  // Only between sessions: writes the log to `session`, and flushes.
  Result<void> replay_to(NbdClient& session);
  // The log must be durable. `session` must live until suspend() has returned.
  void resume(NbdClient& session, WriteMode mode);
  // After the session is lost. It waits until each request has completed or is waiting.
  void suspend();
  // For the error after a timeout.
  void note_obstacle(const Error& obstacle);
  // Fails every request that would wait, from now on.
  void give_up(const Error& reason);

 private:
  struct Request {
    BlockRequest wanted;
    Completion done;
    std::optional<RangeLocks::Guard> range_lock;
    // These are of the latest attempt.
    NbdClient* session = nullptr;
    bool is_durable = false;
    std::uint64_t reserved_bytes = 0;
    std::uint64_t log_end = 0;
  };
  using RequestPtr = std::unique_ptr<Request>;

  void pace(std::uint64_t cost);
  void dispatch(RequestPtr request);
  void on_reply(RequestPtr request, IoOutcome outcome);
  static void complete(RequestPtr request, IoOutcome outcome);
  bool begin_own_flush() REQUIRES(mutex_);
  void flush_log();
  void dispatch_waiting();
  void watch_for_timeout(const std::stop_token& stop);

  const Duration timeout_;
  const std::uint64_t max_log_bytes_;
  std::atomic<std::uint64_t> size_ = 0;
  // Overlapping changes take turns, so the log has them in the order in which they were applied.
  RangeLocks changing_;

  Mutex mutex_;
  CondVar changed_;
  NbdClient* session_ GUARDED_BY(mutex_) = nullptr;
  WriteMode mode_ GUARDED_BY(mutex_) = WriteMode::kWriteThrough;
  std::size_t in_flight_ GUARDED_BY(mutex_) = 0;
  std::deque<RequestPtr> waiting_ GUARDED_BY(mutex_);
  ReplayLog log_ GUARDED_BY(mutex_);
  std::uint64_t reserved_bytes_ GUARDED_BY(mutex_) = 0;  // For the changes in flight.
  bool is_flushing_ GUARDED_BY(mutex_) = false;
  // Only an answer moves it, so sessions that come and go without one do not.
  Clock::time_point deadline_ GUARDED_BY(mutex_) = kNever;
  std::string obstacle_ GUARDED_BY(mutex_) = "the controller does not answer";
  // While it is set, a request that finds no session fails at once.
  std::optional<Error> failure_ GUARDED_BY(mutex_);
  bool has_given_up_ GUARDED_BY(mutex_) = false;
  Task timer_{std::bind_front(&FailoverDevice::watch_for_timeout, this), TaskKind::kShort};
};

}  // namespace drover
