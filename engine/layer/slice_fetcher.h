#pragma once

#include <functional>
#include <future>
#include <map>
#include <mutex>
#include <span>
#include <stop_token>

#include "engine/concurrency/worker_pool.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"

namespace drover {

// Fetches each wanted slice once, however many readers wait for it, on threads of its own: a source that
// hangs holds up no thread of theirs. Safe from any thread.
class SliceFetcher {
 public:
  using Fetch = std::function<Result<void>(std::uint64_t slice, const std::stop_token&)>;

  explicit SliceFetcher(Fetch fetch) : fetch_{std::move(fetch)} {}
  ~SliceFetcher() { stop(); }

  // Waits half a second at most, and not at all while the source is slow or failing. The fetching goes on.
  // Fails with kNotFound, or with kNoSpace if a slice came and could not be kept.
  Result<void> get(std::span<const std::uint64_t> slices);
  // Whether a reader is waiting, or has just been.
  bool is_busy();
  // Why the latest fetch failed, or nothing.
  std::string trouble();
  void note_outcome(const Result<void>& outcome);
  void stop() { stop_.request_stop(); }
  std::stop_token stopped() const { return stop_.get_token(); }

 private:
  struct Pending {
    Clock::time_point began;
    std::shared_future<Result<void>> outcome;
  };

  const Pending& start(std::uint64_t slice);

  const Fetch fetch_;
  std::stop_source stop_;
  std::mutex mutex_;
  std::map<std::uint64_t, Pending> pending_;
  Clock::time_point last_ended_;
  std::string trouble_;
  std::unique_ptr<WorkerPool> workers_;
};

}  // namespace drover
