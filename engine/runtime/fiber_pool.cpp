#include "engine/runtime/fiber_pool.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <map>
#include <thread>

#include "engine/runtime/fiber.h"
#include "engine/runtime/poller.h"

namespace drover {
namespace {

constexpr Duration kStandbyLifetime = std::chrono::seconds{5};
constexpr std::size_t kMaxSpareFibers = 64;
// While every worker is busy, each looks for events after this many turns.
constexpr unsigned kTurnsBetweenPolls = 16;

// Set while a worker hands out events. It looks at the queue next, so no other worker need be woken.
thread_local bool is_delivering_events = false;

class FiberPool final : public Runtime {
 public:
  FiberPool() {
    for (const Fd* source : {&wakeup_, &timer_}) {
      epoll_event wanted{.events = EPOLLIN | EPOLLET, .data = {.fd = source->get()}};
      CHECK(::epoll_ctl(poller_.descriptor(), EPOLL_CTL_ADD, source->get(), &wanted) == 0);
    }
  }

  void spawn(TaskKind kind, std::function<void()> body) override {
    std::unique_lock lock{mutex_};
    PooledFiber* fiber = spare_.empty() ? nullptr : spare_.back();
    if (fiber != nullptr) spare_.pop_back();
    lock.unlock();
    if (fiber == nullptr) fiber = new PooledFiber{*this};
    fiber->assign(std::move(body));
    fiber->blocking_depth = kind == TaskKind::kLong ? 1 : 0;
    const auto* starter = dynamic_cast<const PooledFiber*>(&this_task());
    lock.lock();
    ready_.push_back(fiber);
    if (starter == nullptr || !starter->is_handing_off) dispatch(lock);
  }

  void poll_for(Duration limit) {
    poll_limit_ = limit;
    // The kernel would hand each event to a second worker, which sleeps.
    if (limit > Duration::zero()) max_running_ = 1;
  }

 private:
  struct PooledFiber;
  using Lock = std::unique_lock<std::mutex>;
  using Timers = std::multimap<Clock::time_point, PooledFiber*>;

  struct PooledFiber final : Fiber {
    explicit PooledFiber(FiberPool& owner) : pool{owner} {}

    Runtime& runtime() override { return pool; }
    void park(Clock::time_point until) override {
      is_handing_off = false;
      deadline = until;
      suspend();
    }
    void unpark() override {
      Lock lock{pool.mutex_};
      if (pool.make_ready(*this) && !is_delivering_events) pool.dispatch(lock);
    }
    void await_descriptor(int descriptor, short events, Clock::time_point until) override {
      pool.poller_.await(*this, descriptor, events, until);
    }
    void yield() override {
      if (pool.running_.load(std::memory_order_relaxed) < pool.max_running_) return;
      deadline.reset();
      suspend();
    }
    void begin_blocking() override {
      if (blocking_depth++ > 0) return;
      Lock lock{pool.mutex_};
      --pool.running_;
      pool.dispatch(lock);
    }
    void end_blocking() override {
      if (--blocking_depth == 0) ++pool.running_;
    }
    void begin_hand_off() override { is_handing_off = true; }
    void end_hand_off() override {
      if (!std::exchange(is_handing_off, false)) return;
      Lock lock{pool.mutex_};
      pool.dispatch(lock);
    }

    FiberPool& pool;
    // The fiber's own, and its worker's between turns.
    unsigned blocking_depth = 0;
    bool is_handing_off = false;
    std::optional<Clock::time_point> deadline;  // Absent if it has only yielded.
    // Guarded by the pool's mutex.
    bool is_parked = false;
    bool has_permit = false;
    std::optional<Timers::iterator> timer;
  };

  bool make_ready(PooledFiber& fiber) {
    fiber.has_permit = !fiber.is_parked;
    if (!std::exchange(fiber.is_parked, false)) return false;
    if (const auto timer = std::exchange(fiber.timer, std::nullopt)) timers_.erase(*timer);
    ready_.push_back(&fiber);
    return true;
  }

  // Unless enough short tasks are running, a worker must be watching for events, and be woken for the queue.
  // Each worker that takes a fiber calls this again, so one wake at a time is enough. It unlocks.
  void dispatch(Lock& lock) {
    const bool has_room = running_ < max_running_;
    const bool recruits = has_room && idle_ == 0;
    const bool wakes = has_room && !recruits && !ready_.empty() && !std::exchange(is_waking_, true);
    const bool starts = recruits && standby_.empty();
    if (recruits) ++idle_;
    if (starts) {
      ++workers_;
    } else if (recruits) {
      standby_.back()->notify_one();
      standby_.pop_back();
    }
    lock.unlock();
    if (wakes) ::eventfd_write(wakeup_.get(), 1);
    if (starts) start_worker();
  }

  void start_worker() {
    try {
      std::thread{&FiberPool::work, this}.detach();
    } catch (const std::system_error&) {
      // At the limit of threads, the work waits for those that there are.
      const Lock lock{mutex_};
      --idle_;
      CHECK(--workers_ > 0);
    }
  }

  void work() {
    ::pthread_setname_np(::pthread_self(), "drover-worker");
    Lock lock{mutex_};
    --idle_;
    for (unsigned turns = 1;; ++turns) {
      if (ready_.empty()) {
        if (running_ + idle_ < max_running_) {
          await_event(lock);
        } else if (!stand_by(lock)) {
          return;
        }
        continue;
      }
      PooledFiber& fiber = *ready_.front();
      ready_.pop_front();
      if (fiber.blocking_depth == 0) ++running_;
      dispatch(lock);
      fiber.resume();
      lock.lock();
      if (fiber.blocking_depth == 0) --running_;
      const bool has_yielded = !fiber.deadline && !fiber.has_ended();
      if (!has_yielded) put_away(fiber);
      if (idle_ == 0 && (has_yielded || turns % kTurnsBetweenPolls == 0)) take_events(lock);
      if (has_yielded) ready_.push_back(&fiber);
    }
  }

  void put_away(PooledFiber& fiber) {
    if (fiber.has_ended()) {
      fiber.has_permit = false;
      spare_.size() < kMaxSpareFibers ? spare_.push_back(&fiber) : delete &fiber;
    } else if (std::exchange(fiber.has_permit, false)) {
      ready_.push_back(&fiber);
    } else {
      fiber.is_parked = true;
      const Clock::time_point deadline = fiber.deadline.value_or(kNever);
      if (deadline != kNever) fiber.timer = timers_.emplace(deadline, &fiber);
      if (deadline < timer_due_) set_timer(deadline);
    }
  }

  // One at a time, since the kernel wakes another worker for each of the rest.
  void await_event(Lock& lock) {
    ++idle_;
    lock.unlock();
    epoll_event event{};
    if (wait_for(event)) handle(event);
    lock.lock();
    --idle_;
  }

  // It polls only after two short waits in a row, since waits for requests and for replies take turns.
  bool wait_for(epoll_event& event) {
    const auto take = [&](int timeout) { return ::epoll_wait(poller_.descriptor(), &event, 1, timeout) > 0; };
    const Duration limit = poll_limit_;
    if (limit == Duration::zero()) return take(-1);
    const Clock::time_point until = Clock::now() + limit;
    while (short_waits_ >= 2 && Clock::now() < until) {
      if (take(0)) return true;
      ::sched_yield();
    }
    const bool has_event = take(-1);
    short_waits_ = Clock::now() < until ? short_waits_ + 1 : 0;
    return has_event;
  }

  // With more watchers than cores, events would wake threads that can only take turns. So a surplus worker
  // sleeps until dispatch() recruits it. False if that does not happen, and it should end.
  bool stand_by(Lock& lock) {
    std::condition_variable recruited;
    standby_.push_back(&recruited);
    const auto is_recruited = [&] { return std::ranges::count(standby_, &recruited) == 0; };
    if (recruited.wait_for(lock, kStandbyLifetime, is_recruited)) {
      --idle_;
      return true;
    }
    std::erase(standby_, &recruited);
    --workers_;
    return false;
  }

  void take_events(Lock& lock) {
    lock.unlock();
    std::array<epoll_event, 64> events{};
    const int count = ::epoll_wait(poller_.descriptor(), events.data(), events.size(), 0);
    for (int index = 0; index < count; ++index) handle(events[index]);
    lock.lock();
  }

  void handle(const epoll_event& event) {
    if (event.data.fd != wakeup_.get() && event.data.fd != timer_.get()) {
      is_delivering_events = true;
      poller_.deliver(event);
      is_delivering_events = false;
      return;
    }
    const Lock lock{mutex_};
    if (event.data.fd == wakeup_.get()) {
      is_waking_ = false;
      return;
    }
    for (const Clock::time_point now = Clock::now(); !timers_.empty() && timers_.begin()->first <= now;)
      make_ready(*timers_.begin()->second);
    timer_due_ = kNever;
    if (!timers_.empty()) set_timer(timers_.begin()->first);
  }

  void set_timer(Clock::time_point due) {
    timer_due_ = due;
    // Relative, because libfaketime shifts an absolute time even on the monotonic clock.
    const long nanoseconds = std::max(1L, std::chrono::nanoseconds{due - Clock::now()}.count());
    const itimerspec setting{.it_value = {nanoseconds / std::nano::den, nanoseconds % std::nano::den}};
    CHECK(::timerfd_settime(timer_.get(), 0, &setting, nullptr) == 0);
  }

  std::atomic<std::size_t> max_running_ = std::max(2U, std::thread::hardware_concurrency());
  std::atomic<Duration> poll_limit_{};
  std::atomic<unsigned> short_waits_ = 0;
  Poller poller_;
  const Fd wakeup_{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  const Fd timer_{::timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK)};

  // A plain mutex, since Mutex is built on this class. It guards the rest, and is never held across a switch.
  std::mutex mutex_;
  std::deque<PooledFiber*> ready_;
  std::vector<PooledFiber*> spare_;
  std::vector<std::condition_variable*> standby_;  // The latest is recruited first, so the others can end.
  Timers timers_;
  Clock::time_point timer_due_ = kNever;
  std::size_t workers_ = 0;
  std::size_t idle_ = 0;                  // Waiting for an event, or starting.
  std::atomic<std::size_t> running_ = 0;  // Short tasks that have a thread. It may rise without the lock.
  bool is_waking_ = false;
};

FiberPool& the_pool() {
  // Never destroyed, since its threads run until the process ends.
  static auto* const pool = new FiberPool;
  return *pool;
}

}  // namespace

Runtime& fiber_pool() { return the_pool(); }

void poll_before_sleeping(Duration limit) { the_pool().poll_for(limit); }

}  // namespace drover
