#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>
#include <set>
#include <thread>
#include <vector>

#include "sparse/base/time.h"

namespace drover {

// Runs `visit` for each key that is woken, never twice at once for one key. A wake during a visit brings
// another. Safe from any thread.
class WorkQueue {
 public:
  using Visit = std::function<void(const std::string& key, const std::stop_token& stop)>;

  WorkQueue(std::size_t threads, Visit visit);
  ~WorkQueue() { close(); }
  // Stops the visits, and waits for them. Later wakes do nothing.
  void close();

  // The earliest wish counts, and a visit fulfils them all.
  void wake(const std::string& key, Duration delay = {});

 private:
  void work(const std::stop_token& stop);
  void keep_time(const std::stop_token& stop);
  // Needs mutex_ held.
  void schedule(const std::string& key, Clock::time_point due);

  const Visit visit_;
  std::mutex mutex_;
  std::condition_variable_any work_is_due_;
  std::condition_variable_any first_has_changed_;
  std::map<std::string, Clock::time_point> due_;
  std::set<std::pair<Clock::time_point, std::string>> in_order_;  // Those of due_ that are not being visited.
  std::set<std::string> being_visited_;
  std::vector<std::jthread> threads_;
};

}  // namespace drover
