#include "sparse/base/runtime.h"

#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <climits>
#include <condition_variable>
#include <mutex>
#include <thread>

namespace drover {
namespace {

class ThreadRuntime final : public Runtime {
 public:
  void spawn(TaskKind /*kind*/, std::function<void()> body) override {
    std::thread{std::move(body)}.detach();
  }
};

std::atomic<Runtime*>& default_runtime() {
  static std::atomic<Runtime*> runtime = new ThreadRuntime;
  return runtime;
}

class ThreadContext final : public TaskContext {
 public:
  Runtime& runtime() override { return *default_runtime(); }

  void park(Clock::time_point deadline) override {
    std::unique_lock lock{mutex_};
    if (!is_unparked_) deadline == kNever ? unparked_.wait(lock) : void(unparked_.wait_until(lock, deadline));
    is_unparked_ = false;
  }

  void unpark() override {
    std::unique_lock lock{mutex_};
    is_unparked_ = true;
    lock.unlock();
    unparked_.notify_one();
  }

  void await_descriptor(int descriptor, short events, Clock::time_point deadline) override {
    pollfd watched{.fd = descriptor, .events = events};
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now()).count();
    ::poll(&watched, 1, deadline == kNever ? -1 : static_cast<int>(std::clamp<long>(left, 0, INT_MAX)));
  }

 private:
  std::mutex mutex_;
  std::condition_variable unparked_;
  bool is_unparked_ = false;
};

thread_local TaskContext* running_task = nullptr;

// Static destructors run after the main thread's own, and may still wait or log.
struct ThreadContextOwner {
  ThreadContextOwner() = default;
  ThreadContextOwner(const ThreadContextOwner&) = delete;
  ThreadContextOwner& operator=(const ThreadContextOwner&) = delete;
  ~ThreadContextOwner() {
    context->locals = {};
    if (::gettid() != ::getpid()) delete context;
  }

  ThreadContext* const context = new ThreadContext;
};

}  // namespace

TaskLocals TaskLocals::inherited() const {
  TaskLocals copy;
  std::ranges::copy_if(entries, std::back_inserter(copy.entries), &Entry::is_inherited);
  return copy;
}

Duration Runtime::processor_time() {
  timespec time{};
  ::clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds{time.tv_sec} + std::chrono::nanoseconds{time.tv_nsec};
}

std::uint64_t Runtime::random_number() {
  std::uint64_t number = 0;
  CHECK(::getentropy(&number, sizeof number) == 0);
  return number;
}

void set_default_runtime(Runtime& runtime) { default_runtime() = &runtime; }

// Not inlined, or a caller could keep the variable's address while it moves to another thread.
[[gnu::noinline]] TaskContext& this_task() {
  if (running_task == nullptr) {
    thread_local const ThreadContextOwner own;
    running_task = own.context;
  }
  return *running_task;
}

[[gnu::noinline]] void set_this_task(TaskContext* task) { running_task = task; }

}  // namespace drover
