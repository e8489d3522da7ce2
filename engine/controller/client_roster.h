#pragma once

#include <condition_variable>
#include <cstddef>
#include <functional>
#include <mutex>

#include "sparse/base/result.h"

namespace drover {

// Counts a volume's NBD clients, and keeps them apart from operations that replace its content. A mounted
// filesystem would corrupt a disk that changed beneath it.
class ClientRoster {
 public:
  Result<void> enter();
  void leave();
  bool is_empty();

  // Runs `action` with clients kept out. Refuses if one stays connected.
  Result<void> without_clients(const char* activity, const std::function<Result<void>()>& action);

 private:
  std::mutex mutex_;
  std::condition_variable emptied_;
  std::size_t clients_ = 0;
  std::size_t activities_ = 0;
  const char* latest_activity_ = "";
};

}  // namespace drover
