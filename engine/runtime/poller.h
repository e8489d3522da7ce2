#pragma once

#include <array>
#include <mutex>
#include <span>
#include <vector>

#include "sparse/base/fd.h"
#include "sparse/base/runtime.h"

struct epoll_event;

namespace drover {

// Unparks tasks when their descriptors are ready, through one epoll set that any number of threads wait on.
class Poller {
 public:
  Poller();

  int descriptor() const { return epoll_.get(); }
  // As TaskContext::await_descriptor().
  void await(TaskContext& task, int descriptor, short events, Clock::time_point deadline);
  // Takes an event of the set whose data is one of the awaited descriptors.
  void deliver(const epoll_event& event);

 private:
  struct Waiter {
    TaskContext* task;
    std::uint32_t events;
  };
  struct Shard {
    std::mutex mutex;
    std::vector<std::vector<Waiter>> waiters;  // By the descriptor's place in the shard.
  };
  static constexpr int kShards = 16;

  std::vector<Waiter>& waiters_for(int descriptor);
  bool arm(int descriptor, std::span<const Waiter> waiters) const;

  const Fd epoll_;
  std::array<Shard, kShards> shards_;
};

}  // namespace drover
