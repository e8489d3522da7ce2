#include "manager/runner/work_queue.h"

namespace drover {

WorkQueue::WorkQueue(std::size_t threads, Visit visit) : visit_{std::move(visit)} {
  threads_.emplace_back(std::bind_front(&WorkQueue::keep_time, this));
  while (threads_.size() <= threads) threads_.emplace_back(std::bind_front(&WorkQueue::work, this));
}

void WorkQueue::close() {
  for (std::jthread& thread : threads_) thread.request_stop();
  threads_.clear();
}

void WorkQueue::schedule(const std::string& key, Clock::time_point due) {
  in_order_.emplace(due, key);
  if (due <= Clock::now()) work_is_due_.notify_one();
  if (in_order_.begin()->second == key) first_has_changed_.notify_one();
}

void WorkQueue::wake(const std::string& key, Duration delay) {
  const Clock::time_point due = Clock::now() + delay;
  const std::scoped_lock lock{mutex_};
  const auto [entry, is_new] = due_.try_emplace(key, due);
  if (!is_new && entry->second <= due) return;
  in_order_.erase({std::exchange(entry->second, due), key});
  if (!being_visited_.contains(key)) schedule(key, due);
}

// One thread minds the clock, so that a timer does not wake every worker.
void WorkQueue::keep_time(const std::stop_token& stop) {
  const auto first_due = [this] {
    return in_order_.empty() ? Clock::time_point::max() : in_order_.begin()->first;
  };
  for (std::unique_lock lock{mutex_}; !stop.stop_requested();) {
    const Clock::time_point due = first_due();
    const auto has_changed = [&] { return first_due() != due; };
    if (in_order_.empty() || due <= Clock::now()) {
      if (!in_order_.empty()) work_is_due_.notify_one();
      first_has_changed_.wait(lock, stop, has_changed);
    } else {
      first_has_changed_.wait_until(lock, stop, due, has_changed);
    }
  }
}

void WorkQueue::work(const std::stop_token& stop) {
  std::unique_lock lock{mutex_};
  const auto has_work = [this] { return !in_order_.empty() && in_order_.begin()->first <= Clock::now(); };
  while (work_is_due_.wait(lock, stop, has_work) && !stop.stop_requested()) {
    const std::string key = in_order_.extract(in_order_.begin()).value().second;
    first_has_changed_.notify_one();
    due_.erase(key);
    being_visited_.insert(key);
    lock.unlock();
    visit_(key, stop);
    lock.lock();
    being_visited_.erase(key);
    if (const auto again = due_.find(key); again != due_.end()) schedule(key, again->second);
  }
}

}  // namespace drover
