#pragma once

#include <condition_variable>
#include <cstddef>
#include <mutex>

namespace drover {

// Lets many requests through at once, and one pauser alone. Unlike std::shared_mutex, a stream of requests
// cannot starve the pauser, and a request may end on another thread than it began on.
// Use std::shared_lock for a request and std::scoped_lock for a pause.
class IoGate {
 public:
  void lock_shared();
  bool try_lock_shared();
  void unlock_shared();

  // Holds new requests back, and waits for those under way.
  void lock();
  void unlock();

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  std::size_t under_way_ = 0;
  bool paused_ = false;
};

}  // namespace drover
