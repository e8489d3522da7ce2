#include "engine/concurrency/range_locks.h"

#include <algorithm>

#include "engine/concurrency/plug.h"

namespace drover {

RangeLocks::Guard::Guard(RangeLocks& locks, Range range) : locks_{locks}, range_{range} {
  const auto is_free = [&]() REQUIRES(locks_.mutex_) {
    return std::ranges::none_of(locks_.held_, [&](Range held) { return held.overlaps(range); });
  };
  MutexLock lock{locks_.mutex_};
  if (!is_free()) {
    lock.unlock();
    Plug::pull();
    lock.lock();
    locks_.released_.wait(lock, is_free);
  }
  locks_.held_.push_back(range);
}

RangeLocks::Guard::~Guard() {
  const MutexLock lock{locks_.mutex_};
  locks_.held_.erase(std::ranges::find(locks_.held_, range_));
  locks_.released_.notify_all();
}

}  // namespace drover
