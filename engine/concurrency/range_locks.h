#pragma once

#include <vector>

#include "sparse/base/mutex.h"
#include "sparse/base/range.h"

namespace drover {

// Makes holders of overlapping ranges take turns.
class RangeLocks {
 public:
  class Guard {
   public:
    Guard(RangeLocks& locks, Range range);
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard();

   private:
    RangeLocks& locks_;
    Range range_;
  };

 private:
  Mutex mutex_;
  CondVar released_;
  std::vector<Range> held_ GUARDED_BY(mutex_);  // At most one for each thread, so searching is cheap.
};

}  // namespace drover
