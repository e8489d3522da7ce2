#pragma once

#include <poll.h>

#include <map>
#include <memory>
#include <vector>

#include "sparse/base/task_local.h"
#include "tests/support/rng.h"

namespace drover {

// Calls to the disk wait until this time, in a task that has it and in those that the task starts.
inline constexpr TaskLocal<Clock::time_point, Inherited::kYes> kDiskStalledUntil;

// Runs tasks one at a time on the calling thread, in an order that the seed decides. Its clock moves only
// when every task waits, so a timeout costs nothing. Each call to a disk takes a random time.
class SimulatedRuntime final : public Runtime {
 public:
  explicit SimulatedRuntime(std::uint64_t seed);
  ~SimulatedRuntime() override;

  // Returns once `main` and all that it has started have ended. It aborts the process if they never will.
  void run(std::function<void()> main);

  Rng& rng() { return rng_; }
  Duration random_time(Duration longest) { return Duration{rng_.below(longest.count())}; }
  // A hash of which task ran at what time, and of everything noted. Two runs with one trace went alike.
  std::uint64_t trace() const { return trace_; }
  void note(std::uint64_t fact);
  // Moves the time of day, and not the monotonic clock.
  void step_wall_clock(Duration by) { wall_offset_ += by; }

  void spawn(TaskKind kind, std::function<void()> body) override;
  Clock::time_point now() override { return now_; }
  std::chrono::system_clock::time_point wall_time() override;
  Duration processor_time() override { return now_.time_since_epoch(); }
  std::uint64_t random_number() override { return rng_.below(UINT64_MAX); }

 private:
  struct SimulatedTask;

  void run_one();
  void make_ready(SimulatedTask& task);
  void poll_descriptors();
  [[noreturn]] void report_hang(const char* how) const;

  const std::uint64_t seed_;
  Rng rng_;
  Clock::time_point now_;
  Duration wall_offset_{};
  std::uint64_t trace_ = 0;
  std::uint64_t tasks_made_ = 0;
  std::size_t tasks_alive_ = 0;
  std::vector<std::unique_ptr<SimulatedTask>> tasks_;
  std::vector<SimulatedTask*> spare_;
  std::vector<SimulatedTask*> ready_;
  std::multimap<Clock::time_point, SimulatedTask*> timers_;
  // The two match by index.
  std::vector<pollfd> descriptors_;
  std::vector<SimulatedTask*> descriptor_waiters_;
};

inline void sleep_for(Duration time, const std::stop_token& stop = {}) {
  std::ignore = sleep_until(monotonic_now() + time, stop);
}

}  // namespace drover
