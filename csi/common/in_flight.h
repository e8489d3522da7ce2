#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <set>
#include <string>

#include "sparse/base/result.h"

namespace drover {

// One call at a time for each volume or snapshot. Safe from any thread.
class InFlight {
 public:
  // Lets go when its last copy does.
  using Claim = std::shared_ptr<void>;

  // Waits a moment for a call that holds `key`, and then fails as ABORTED.
  Result<Claim> claim(const std::string& key);

 private:
  std::mutex mutex_;
  std::condition_variable released_;
  std::set<std::string> keys_;
};

}  // namespace drover
