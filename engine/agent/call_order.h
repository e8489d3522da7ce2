#pragma once

#include "proto/replica.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

// Keeps a group of a controller's calls in the order in which it made them. A call that the controller gave
// up on may still arrive, and must not undo what came after it.
class CallOrder {
 public:
  // False if this call, or a later one of the group, has been admitted before.
  bool admit(const v1::Attachment& call) {
    const MutexLock lock{mutex_};
    Position position{call.replica_id(), call.epoch(), call.sequence()};
    const bool is_same_attachment =
        position.replica_id == latest_.replica_id && position.epoch == latest_.epoch;
    if (call.sequence() != 0 && is_same_attachment && position.sequence <= latest_.sequence) return false;
    latest_ = std::move(position);
    return true;
  }

  Result<void> check(const v1::Attachment& call) {
    if (admit(call)) return {};
    // Not a refusal, which would tell the user that nothing has changed.
    return fail(ErrorCode::kUnavailable,
                "the call is late or repeated, and may have been carried out before");
  }

 private:
  struct Position {
    std::string replica_id;
    std::uint64_t epoch = 0;
    std::uint64_t sequence = 0;
  };

  Mutex mutex_;
  Position latest_ GUARDED_BY(mutex_);
};

}  // namespace drover
