#pragma once

#include <map>
#include <set>
#include <vector>

#include "sparse/base/mutex.h"

namespace drover {

// The ids of the records that are to be reconciled, each with the time at which that is due. Safe from any
// task.
class DueQueue {
 public:
  // The earliest wish counts, and one take fulfils them all.
  void wake(const std::string& id, Duration delay = {});
  // Waits until some are due. It gives none only after a stop.
  std::vector<std::string> take(std::size_t most, const std::stop_token& stop);

 private:
  Mutex mutex_;
  CondVar first_has_changed_;
  std::map<std::string, Clock::time_point> due_ GUARDED_BY(mutex_);
  std::set<std::pair<Clock::time_point, std::string>> in_order_ GUARDED_BY(mutex_);
};

}  // namespace drover
