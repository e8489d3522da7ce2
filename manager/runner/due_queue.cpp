#include "manager/runner/due_queue.h"

namespace drover {

void DueQueue::wake(const std::string& id, Duration delay) {
  const Clock::time_point due = monotonic_now() + delay;
  const MutexLock lock{mutex_};
  const auto [entry, is_new] = due_.try_emplace(id, due);
  if (!is_new && entry->second <= due) return;
  in_order_.erase({std::exchange(entry->second, due), id});
  if (const auto added = in_order_.emplace(due, id).first; added == in_order_.begin())
    first_has_changed_.notify_one();
}

std::vector<std::string> DueQueue::take(std::size_t most, const std::stop_token& stop) {
  MutexLock lock{mutex_};
  const auto first_due = [this]() REQUIRES(mutex_) {
    return in_order_.empty() ? kNever : in_order_.begin()->first;
  };
  for (Clock::time_point due = first_due(); due > monotonic_now() && !stop.stop_requested();
       due = first_due())
    first_has_changed_.wait_until(lock, stop, due, [&]() REQUIRES(mutex_) { return first_due() != due; });

  std::vector<std::string> ids;
  for (const Clock::time_point now = monotonic_now();
       !stop.stop_requested() && ids.size() < most && first_due() <= now;) {
    ids.push_back(in_order_.extract(in_order_.begin()).value().second);
    due_.erase(ids.back());
  }
  return ids;
}

}  // namespace drover
