#include "engine/controller/activities.h"

#include <optional>

namespace drover {

Result<Activities::Token> Activities::enter(Activity activity, Duration timeout) {
  const auto index = static_cast<std::size_t>(activity);
  const ActivityRule& rule = kActivityRules[index];
  std::size_t obstacle = 0;
  const auto is_clear = [&]() REQUIRES(mutex_) {
    for (obstacle = 0; obstacle < counts_.size(); ++obstacle) {
      if (counts_[obstacle] > 0 && rule.excludes[obstacle] == 'x') return false;
    }
    return true;
  };
  MutexLock lock{mutex_};
  if (!ended_.wait_for(lock, timeout, is_clear)) {
    if (static_cast<Activity>(obstacle) == Activity::kClient) {
      return fail(ErrorCode::kRefused, "the volume is in use: disconnect its NBD clients before a {}",
                  rule.name);
    }
    return fail(ErrorCode::kRefused, "the volume is busy: a running {} excludes any {}",
                kActivityRules[obstacle].name, rule.name);
  }
  ++counts_[index];
  changes_.notify();
  return Token{this, [this, index](void* /*unowned*/) {
                 const MutexLock leaving{mutex_};
                 --counts_[index];
                 ended_.notify_all();
                 changes_.notify();
               }};
}

bool Activities::has(Activity activity) {
  const MutexLock lock{mutex_};
  return counts_[static_cast<std::size_t>(activity)] > 0;
}

}  // namespace drover
