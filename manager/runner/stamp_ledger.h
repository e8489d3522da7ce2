#pragma once

#include <map>

#include "manager/reconcile/stamp_clock.h"
#include "manager/state/cluster_state.h"

namespace drover {

// Dates each timestamp by when it first appeared in its record. One task at a time.
class StampLedger final : public StampClock {
 public:
  // The leader's term begins now, with these records.
  explicit StampLedger(ClusterState::View records) : records_{std::move(records)} {}

  void follow(ClusterState::View records);

  Duration uptime() const override { return monotonic_now() - began_; }
  std::optional<Duration> age_of(const std::string& id, const Stamp& stamp) const override;

 private:
  const Clock::time_point began_ = monotonic_now();
  ClusterState::View records_;
  // By record id. Those from before the term are absent.
  std::map<std::string, std::map<WallTime, Clock::time_point>> first_seen_;
};

}  // namespace drover
