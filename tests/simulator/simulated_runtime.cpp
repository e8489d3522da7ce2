#include "tests/simulator/simulated_runtime.h"

#include <algorithm>

#include "engine/runtime/fiber.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

constexpr Clock::time_point kStartTime{24h};
constexpr Duration kMaxRunTime = 2h;
constexpr std::uint64_t kMaxTurns = 20'000'000;

}  // namespace

struct SimulatedRuntime::SimulatedTask final : Fiber {
  explicit SimulatedTask(SimulatedRuntime& runtime) : owner{runtime} {}

  Runtime& runtime() override { return owner; }

  void park(Clock::time_point deadline) override {
    if (std::exchange(has_permit, false)) return;
    is_parked = true;
    if (deadline != kNever) timer = owner.timers_.emplace(deadline, this);
    suspend();
  }

  void unpark() override {
    has_permit = !is_parked;
    if (is_parked) owner.make_ready(*this);
  }

  void await_descriptor(int descriptor, short events, Clock::time_point deadline) override {
    owner.descriptors_.push_back({descriptor, events});
    owner.descriptor_waiters_.push_back(this);
    park(deadline);
    const auto waiter = std::ranges::find(owner.descriptor_waiters_, this);
    owner.descriptors_.erase(owner.descriptors_.begin() + (waiter - owner.descriptor_waiters_.begin()));
    owner.descriptor_waiters_.erase(waiter);
  }

  void yield() override {
    owner.ready_.push_back(this);
    suspend();
  }

  void begin_blocking() override {
    const Clock::time_point* stalled_until = kDiskStalledUntil.get();
    if (stalled_until == nullptr) return;
    const Duration latency = owner.random_time(owner.rng_.one_in(50) ? 20ms : 300us);
    for (const Clock::time_point due = std::max(owner.now_, *stalled_until) + latency; owner.now_ < due;)
      park(due);
  }

  SimulatedRuntime& owner;
  std::uint64_t number = 0;
  bool is_parked = false;
  bool has_permit = false;
  std::optional<std::multimap<Clock::time_point, SimulatedTask*>::iterator> timer;
};

SimulatedRuntime::SimulatedRuntime(std::uint64_t seed) : seed_{seed}, rng_{seed}, now_{kStartTime} {}
SimulatedRuntime::~SimulatedRuntime() = default;

std::chrono::system_clock::time_point SimulatedRuntime::wall_time() {
  return std::chrono::sys_days{std::chrono::year{2026} / 1 / 1} + now_.time_since_epoch() + wall_offset_;
}

void SimulatedRuntime::note(std::uint64_t fact) {
  constexpr std::uint64_t kOddMultiplier = 0x9e3779b97f4a7c15;
  trace_ = (std::rotl(trace_, 23) ^ fact) * kOddMultiplier;
}

void SimulatedRuntime::spawn(TaskKind /*kind*/, std::function<void()> body) {
  if (spare_.empty()) spare_.push_back(tasks_.emplace_back(std::make_unique<SimulatedTask>(*this)).get());
  SimulatedTask& task = *spare_.back();
  spare_.pop_back();
  task.assign(std::move(body));
  task.number = ++tasks_made_;
  ++tasks_alive_;
  ready_.push_back(&task);
}

void SimulatedRuntime::run(std::function<void()> main) {
  spawn(TaskKind::kLong, std::move(main));
  for (std::uint64_t turns = 0; tasks_alive_ > 0; ++turns) {
    if (ready_.empty() || rng_.one_in(16)) poll_descriptors();
    if (ready_.empty()) {
      if (timers_.empty()) report_hang("every task waits for another");
      now_ = std::max(now_, timers_.begin()->first);
      while (!timers_.empty() && timers_.begin()->first <= now_) make_ready(*timers_.begin()->second);
    }
    if (now_ > kStartTime + kMaxRunTime) report_hang("it has not ended in two simulated hours");
    if (turns > kMaxTurns) report_hang("its tasks keep running");
    run_one();
  }
}

void SimulatedRuntime::run_one() {
  std::swap(rng_.pick(ready_), ready_.back());
  SimulatedTask& task = *ready_.back();
  ready_.pop_back();
  note(task.number);
  note(now_.time_since_epoch().count());
  task.resume();
  if (!task.has_ended()) return;
  task.has_permit = false;
  spare_.push_back(&task);
  --tasks_alive_;
}

void SimulatedRuntime::make_ready(SimulatedTask& task) {
  task.is_parked = false;
  if (const auto timer = std::exchange(task.timer, std::nullopt)) timers_.erase(*timer);
  ready_.push_back(&task);
}

// They are all Unix socket pairs that only these tasks use, so the kernel's answer follows from the seed.
void SimulatedRuntime::poll_descriptors() {
  while (::poll(descriptors_.data(), descriptors_.size(), 0) < 0) CHECK(errno == EINTR);
  for (std::size_t index = 0; index < descriptors_.size(); ++index) {
    SimulatedTask& task = *descriptor_waiters_[index];
    if (descriptors_[index].revents != 0 && task.is_parked) make_ready(task);
  }
}

void SimulatedRuntime::report_hang(const char* how) const {
  fmt::print(stderr, "seed {} hangs with {} tasks left: {}\n", seed_, tasks_alive_, how);
  std::abort();
}

}  // namespace drover
