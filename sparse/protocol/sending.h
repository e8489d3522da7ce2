#pragma once

#include <atomic>
#include <mutex>

#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/planner.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// A commit waits for the receiver's disk, and nothing is said meanwhile.
inline constexpr int kCommitTimeoutFactor = 8;

// What one sync_content() call keeps from attempt to attempt.
struct Sending {
  Source& source;
  const HostPort& address;
  const SendOptions& options;
  Offer offer;
  std::uint64_t sender_id = 0;
  RateLimiter limiter;
  SendReport report;
  // Whether the present attempt got anywhere, which renews the deadline.
  std::atomic<bool> advanced = false;
  // Each ssync attempt starts over, so only passing this counts as getting anywhere.
  std::uint64_t furthest_offset = 0;
  bool asked_to_commit = false;
  std::atomic<std::uint64_t> data_done = 0;
  std::mutex mutex;  // Guards the limiter, and the report while several streams run.

  std::uint64_t batch_data_bytes() const { return std::min(kBatchDataBytes, limiter.largest_batch()); }
  // Both are safe from any thread.
  void note_progress(std::uint64_t done) {
    const std::scoped_lock lock{mutex};
    data_done = done;
    options.on_progress({done, offer.data_bytes});
  }
  Result<void> wait_for_rate(std::uint64_t bytes, const std::stop_token& stop) {
    std::unique_lock lock{mutex};
    const Clock::time_point due = limiter.admit(bytes, monotonic_now());
    lock.unlock();
    return sleep_until(due, stop);
  }
};

}  // namespace drover
