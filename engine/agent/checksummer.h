#pragma once

#include <condition_variable>
#include <thread>

#include "engine/replica/replica.h"

namespace drover {

// Takes the checksums of sealed layers in the background, so that a snapshot need not wait for them.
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
  void run(const std::stop_token& stop);
  Result<void> complete_all(const std::stop_token& stop);

  Replica& replica_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  bool has_work_ = true;
  bool working_ = false;
  unsigned pauses_ = 0;
  std::stop_source interrupt_;
  std::jthread thread_;
};

}  // namespace drover
