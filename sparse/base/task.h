#pragma once

#include <optional>
#include <thread>
#include <type_traits>

#include "sparse/base/event.h"

namespace drover {

// Starts `body` on the present runtime, with the task-local variables that are inherited. Nothing waits for
// it.
void spawn_detached(TaskKind kind, std::function<void()> body);
void spawn_detached(Runtime& runtime, TaskKind kind, std::function<void()> body);

// As std::jthread, on the present runtime: destruction requests a stop, and waits.
class Task {
 public:
  Task() = default;
  // `body` takes a stop token or nothing. It is destroyed before join() returns.
  template <class Body>
    requires(!std::is_same_v<Body, Task>)
  explicit Task(Body body, TaskKind kind = TaskKind::kLong) {
    start(kind, [owned = std::make_shared<Body>(std::move(body))](const std::stop_token& stop) {
      if constexpr (std::is_invocable_v<Body&, const std::stop_token&>) {
        (*owned)(stop);
      } else {
        (*owned)();
      }
    });
  }
  Task(Task&&) noexcept = default;
  Task& operator=(Task&& other) noexcept {
    const Task ending{std::move(*this)};
    state_ = std::move(other.state_);
    return *this;
  }
  ~Task() {
    request_stop();
    join();
  }

  explicit operator bool() const { return state_ != nullptr; }
  void request_stop() const {
    if (state_) state_->stop.request_stop();
  }
  void join() const {
    if (state_) state_->ended.wait();
  }

 private:
  using Function = std::function<void(const std::stop_token&)>;
  struct State {
    Function body;
    std::stop_source stop;
    Event ended;
  };

  void start(TaskKind kind, Function body);

  std::shared_ptr<State> state_;
};

// A value that one task provides once, and any number wait for. Copies share it.
template <class T>
class Future {
 public:
  void set(T value) const {
    const auto state = state_;  // A waiter may destroy this copy.
    CHECK(!state->value);
    state->value.emplace(std::move(value));
    state->is_ready.set();
  }
  // False if the stop or the deadline came first.
  bool wait(const std::stop_token& stop = {}, Clock::time_point deadline = kNever) const {
    return state_->is_ready.wait(stop, deadline);
  }
  const T& get() const {
    wait();
    return *state_->value;  // NOLINT(bugprone-unchecked-optional-access): set before the event.
  }

 private:
  struct State {
    std::optional<T> value;
    Event is_ready;
  };
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

// Computes a value in a task of its own. Destruction waits for that.
template <class T>
class Async {
 public:
  template <class Compute>
  explicit Async(Compute compute, TaskKind kind = TaskKind::kLong)
      : task_{[value = value_, compute = std::move(compute)]() mutable { value.set(compute()); }, kind} {}

  const T& get() const { return value_.get(); }

 private:
  Future<T> value_;
  Task task_;
};
template <class Compute, class... Kind>
Async(Compute, Kind...) -> Async<std::invoke_result_t<Compute>>;

}  // namespace drover
