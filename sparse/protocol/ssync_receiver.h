#pragma once

#include <cstdint>
#include <mutex>
#include <shared_mutex>
#include <string_view>

#include "sparse/base/mutex.h"
#include "sparse/base/range_map.h"
#include "sparse/protocol/reception.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

inline constexpr std::string_view kSsyncRoutePrefix = "/v1-ssync/";

// Longhorn's routes. Its `close` does not tell success from failure, so this keeps count of which bytes the
// sender has accounted for, and commits only if none is missing.
class SsyncReceiver {
 public:
  explicit SsyncReceiver(Reception& reception) : reception_{reception} {}

  Answer answer(const HttpRequest& request, HttpConnection& http, Workspace& workspace);

 private:
  Result<Answer> route(std::string_view name, const HttpRequest& request, HttpConnection& http,
                       Workspace& workspace);
  Result<Answer> open(const HttpRequest& request);
  Result<Answer> checksum(Range range, Workspace& workspace);
  Result<Answer> write(Range range, const HttpRequest& request, HttpConnection& http, Workspace& workspace);
  Result<Answer> store(Interval interval, Bytes data, Workspace& workspace);
  Result<Answer> close(Workspace& workspace);
  Result<void> commit_if_whole(Workspace& workspace);
  void account_for(Interval interval);

  Reception& reception_;

  SharedMutex open_mutex_;  // Exclusive to open and to commit; shared to use the sink.
  std::optional<std::uint64_t> size_;
  std::uint64_t compare_until_ = 0;

  Mutex tally_mutex_;
  RangeMap<bool> accounted_;
  std::uint64_t data_done_ = 0;
  RateLimiter limiter_{reception_.options().ssync_rate};
};

}  // namespace drover
