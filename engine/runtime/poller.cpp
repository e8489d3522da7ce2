#include "engine/runtime/poller.h"

#include <sys/epoll.h>

namespace drover {

Poller::Poller() : epoll_{::epoll_create1(EPOLL_CLOEXEC)} { CHECK(epoll_); }

std::vector<Poller::Waiter>& Poller::waiters_for(int descriptor) {
  auto& waiters = shards_[descriptor % kShards].waiters;
  const auto place = static_cast<std::size_t>(descriptor / kShards);
  if (place >= waiters.size()) waiters.resize(place + 1);
  return waiters[place];
}

// One shot, so that a descriptor wakes no thread while its task is busy with it. Closing it leaves the set.
bool Poller::arm(int descriptor, std::span<const Waiter> waiters) const {
  epoll_event wanted{.events = EPOLLONESHOT, .data = {.fd = descriptor}};
  for (const Waiter& waiter : waiters) wanted.events |= waiter.events;
  return ::epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, descriptor, &wanted) == 0 ||
         ::epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, descriptor, &wanted) == 0;
}

void Poller::await(TaskContext& task, int descriptor, short events, Clock::time_point deadline) {
  constexpr Duration kRetryDelay = std::chrono::milliseconds{10};
  std::unique_lock lock{shards_[descriptor % kShards].mutex};
  waiters_for(descriptor).push_back({&task, static_cast<std::uint32_t>(events)});
  // The kernel may be short of memory or of watches.
  if (!arm(descriptor, waiters_for(descriptor))) deadline = std::min(deadline, monotonic_now() + kRetryDelay);
  lock.unlock();
  task.park(deadline);
  lock.lock();
  std::erase_if(waiters_for(descriptor), [&task](const Waiter& waiter) { return waiter.task == &task; });
}

void Poller::deliver(const epoll_event& event) {
  const int descriptor = event.data.fd;
  const std::scoped_lock lock{shards_[descriptor % kShards].mutex};
  std::vector<Waiter>& waiters = waiters_for(descriptor);
  std::erase_if(waiters, [&event](const Waiter& waiter) {
    const bool is_ready = (event.events & (waiter.events | EPOLLERR | EPOLLHUP)) != 0;
    if (is_ready) waiter.task->unpark();
    return is_ready;
  });
  if (!waiters.empty()) arm(descriptor, waiters);
}

}  // namespace drover
