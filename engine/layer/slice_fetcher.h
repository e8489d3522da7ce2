#pragma once

#include <functional>
#include <map>
#include <span>
#include <stop_token>

#include "engine/concurrency/change_signal.h"
#include "engine/concurrency/worker_pool.h"
#include "engine/device/io_outcome.h"
#include "sparse/base/mutex.h"
#include "sparse/base/result.h"
#include "sparse/base/task.h"
#include "sparse/base/time.h"

namespace drover {

// Fetches each wanted slice once, however many readers wait for it, in tasks of its own: a source that
// hangs holds up none of theirs. Safe from any thread.
class SliceFetcher {
 public:
  using Fetch = std::function<Result<void>(std::uint64_t slice, const std::stop_token&)>;

  explicit SliceFetcher(Fetch fetch) : fetch_{std::move(fetch)} {}
  ~SliceFetcher() { stop(); }

  // Waits half a second at most, and not at all while the source is slow or failing. The fetching goes on.
  // It is rejected if a slice came and a full disk could not keep it, and otherwise needs its source.
  IoOutcome get(std::span<const std::uint64_t> slices);
  // Whether a reader is waiting, or has just been.
  bool is_busy();
  // Why the latest fetch failed, or nothing.
  std::string last_error();
  void note_outcome(const Result<void>& outcome);
  // Signalled when a fetch has ended.
  ChangeSignal& fetches() { return fetches_; }
  void stop() { stop_.request_stop(); }
  std::stop_token stopped() const { return stop_.get_token(); }

 private:
  struct Pending {
    Clock::time_point began;
    Future<Result<void>> outcome;
  };

  const Pending& start(std::uint64_t slice) REQUIRES(mutex_);

  const Fetch fetch_;
  std::stop_source stop_;
  ChangeSignal fetches_;
  Mutex mutex_;
  std::map<std::uint64_t, Pending> pending_ GUARDED_BY(mutex_);
  Clock::time_point last_ended_ GUARDED_BY(mutex_);
  std::string last_error_ GUARDED_BY(mutex_);
  WorkerPool workers_{8};
};

}  // namespace drover
