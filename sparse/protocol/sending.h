#pragma once

#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/planner.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// What one sync_content() call keeps from attempt to attempt. Lanes change it only in take() or finish().
struct Sending {
  Source& source;
  const HostPort& address;
  const SendOptions& options;
  Offer offer;
  std::uint64_t sender_id = 0;
  RateLimiter limiter;
  SendReport report;
  // Whether the present attempt got anywhere, which renews the deadline.
  bool advanced = false;
  // Each ssync attempt starts over, so only passing this counts as getting anywhere.
  std::uint64_t furthest_offset = 0;

  std::uint64_t batch_data_bytes() const { return std::min(kBatchDataBytes, limiter.largest_batch()); }
  Result<void> wait_for_rate(std::uint64_t bytes, const std::stop_token& stop) {
    return sleep_until(limiter.admit(bytes, Clock::now()), stop);
  }
};

}  // namespace drover
