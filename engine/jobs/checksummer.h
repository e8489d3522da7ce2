#pragma once

#include "engine/concurrency/job.h"
#include "engine/replica/replica.h"
#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {

// Takes the checksums that are missing in the background: those of a head that has come from format 1, and of
// the layers that such heads have become.
class Checksummer {
 public:
  // Holds the work back. For exports, which take the same sums from what they read anyway.
  class Pause {
   public:
    explicit Pause(Checksummer& checksummer);
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause();

   private:
    Checksummer& checksummer_;
  };

  explicit Checksummer(Replica& replica);

  // There may be a new layer.
  void wake();

 private:
  Result<void> run(const std::stop_token& stop);
  Result<void> complete_all(const std::stop_token& stop);

  Replica& replica_;
  Mutex mutex_;
  CondVar changed_;
  bool has_work_ GUARDED_BY(mutex_) = true;
  bool working_ GUARDED_BY(mutex_) = false;
  unsigned pauses_ GUARDED_BY(mutex_) = 0;
  std::stop_source interrupt_ GUARDED_BY(mutex_);
  Job job_;
};

}  // namespace drover
