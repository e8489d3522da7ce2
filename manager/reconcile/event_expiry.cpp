#include "manager/model/event_log.h"
#include "manager/reconcile/reconcile.h"

namespace drover {

// By the time of day, so that restarts of the manager do not prolong it.
Plan<record::EventLog> reconcile_deleted_log(const World& world, const record::EventLog& log) {
  const Duration left = time_of(log.deleted()) + kDeletedLogLifetime - world.now;
  if (left <= Duration{}) return {};
  return {.record = log, .wake_after = std::min<Duration>(left, std::chrono::hours{1})};
}

}  // namespace drover
