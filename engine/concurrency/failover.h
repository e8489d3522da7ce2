#pragma once

#include <algorithm>
#include <functional>
#include <utility>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

// A full disk or a malformed request is the caller's own problem, which no other replica would mend.
inline bool is_own_fault(const Error& error) {
  return error.code() == ErrorCode::kNoSpace || error.code() == ErrorCode::kInvalid;
}

inline bool is_never_final(const Error& /*error*/) { return false; }

struct FailoverRules {
  // Whether to stop after this error, although other replicas are left.
  std::function<bool(const Error&)> is_final = is_own_fault;
  // How far a resumable transfer has come. With it, all replicas are tried again for as long as that gets
  // further, since each may be damaged in a different place.
  std::function<std::uint64_t()> bytes_done;
};

// The one way to try the next replica: gives the first success of `attempt(replica)`. If there is none, the
// error has the first one's code and every distinct cause.
template <class Replicas, class Attempt>
auto with_failover(const Replicas& replicas, Attempt attempt, const FailoverRules& rules = {})
    -> decltype(attempt(replicas.front())) {
  std::vector<Error> causes;
  for (std::uint64_t done = 0;;) {
    for (const auto& replica : replicas) {
      auto result = attempt(replica);
      if (result || rules.is_final(result.error())) return result;
      if (std::ranges::count(causes, result.error().message(), &Error::message) == 0)
        causes.push_back(result.error());
    }
    const std::uint64_t now_done = rules.bytes_done && replicas.size() > 1 ? rules.bytes_done() : 0;
    if (now_done <= std::exchange(done, now_done)) break;
  }
  if (causes.empty()) return Error{ErrorCode::kUnavailable, "no replica of it is known"};
  std::string message;
  for (const Error& cause : causes) message += (message.empty() ? "" : "; ") + cause.message();
  return Error{causes.front().code(), message};
}

}  // namespace drover
