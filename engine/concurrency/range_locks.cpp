#include "engine/concurrency/range_locks.h"

#include <algorithm>

namespace drover {

RangeLocks::Guard::Guard(RangeLocks& locks, Range range) : locks_{locks}, range_{range} {
  std::unique_lock lock{locks_.mutex_};
  locks_.released_.wait(lock, [&] {
    return std::ranges::none_of(locks_.held_, [&](Range held) { return held.overlaps(range); });
  });
  locks_.held_.push_back(range);
}

RangeLocks::Guard::~Guard() {
  const std::scoped_lock lock{locks_.mutex_};
  locks_.held_.erase(std::ranges::find(locks_.held_, range_));
  locks_.released_.notify_all();
}

}  // namespace drover
