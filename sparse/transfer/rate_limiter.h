#pragma once

#include <algorithm>
#include <cstdint>

#include "sparse/base/range.h"
#include "sparse/base/time.h"

namespace drover {

// One block a second. Anything slower would look like silence to the peer.
inline constexpr std::uint64_t kMinRate = kBlockBytes;

inline Result<void> check_rate(std::uint64_t bytes_per_second) {
  if (bytes_per_second == 0 || bytes_per_second >= kMinRate) return {};
  return fail(ErrorCode::kInvalid, "a rate of {} bytes a second is below the least, 4 KiB; 0 means no limit",
              bytes_per_second);
}

class RateLimiter {
 public:
  // Zero means no limit. A stall earns no more than `burst`.
  explicit RateLimiter(std::uint64_t bytes_per_second, Duration burst = std::chrono::milliseconds{50})
      : rate_{bytes_per_second}, burst_{burst} {}

  // Batches this small keep the flow even.
  std::uint64_t largest_batch() const {
    return rate_ == 0 ? kMaxContentBytes : std::max(kBlockBytes, round_down(rate_ / 8, kBlockBytes));
  }

  // When `bytes` more may go.
  Clock::time_point admit(std::uint64_t bytes, Clock::time_point now) {
    if (rate_ == 0) return now;
    next_ = next_ == Clock::time_point{} ? now : std::max(next_, now - burst_);
    return next_ += from_seconds(static_cast<double>(bytes) / static_cast<double>(rate_));
  }

 private:
  std::uint64_t rate_;
  Duration burst_;
  Clock::time_point next_;
};

}  // namespace drover
