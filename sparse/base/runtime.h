#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "sparse/base/time.h"

// The seam between blocking code and whatever runs it. By default each task is a thread. The engine runs
// tasks as fibers on shared threads, and the simulation runs them one at a time on a virtual clock.
namespace drover {

inline constexpr Clock::time_point kNever = Clock::time_point::max();

enum class TaskKind : std::uint8_t {
  // It computes briefly between waits, and makes no blocking system call outside a BlockingScope.
  kShort,
  // It may compute or block for any length of time.
  kLong,
};

// The values of a task's TaskLocal variables.
struct TaskLocals {
  struct Entry {
    const void* variable;
    std::shared_ptr<void> value;
    bool is_inherited;
  };
  std::vector<Entry> entries;

  // What a new task starts with.
  TaskLocals inherited() const;
};

class Runtime {
 public:
  virtual ~Runtime() = default;

  virtual void spawn(TaskKind kind, std::function<void()> body) = 0;
  virtual Clock::time_point now() { return Clock::now(); }
  virtual std::chrono::system_clock::time_point wall_time() { return std::chrono::system_clock::now(); }
  // Of the calling thread, so compare two readings only if no wait lies between them.
  virtual Duration processor_time();
  // Fit for secrets, except in a simulation.
  virtual std::uint64_t random_number();
};

// For tasks that plain threads start from now on. It must last until the process ends.
void set_default_runtime(Runtime& runtime);

// A thread or a fiber. Only unpark() may be called from outside it.
class TaskContext {
 public:
  virtual ~TaskContext() = default;

  virtual Runtime& runtime() = 0;
  // Returns after an unpark(), even an earlier one, at the deadline, or for no reason.
  virtual void park(Clock::time_point deadline) = 0;
  virtual void unpark() = 0;
  // Returns once the descriptor has one of poll's `events`, at the deadline, or for no reason.
  virtual void await_descriptor(int descriptor, short events, Clock::time_point deadline) = 0;
  // Lets other tasks run, if they are waiting for a thread.
  virtual void yield() {}
  virtual void begin_blocking() {}
  virtual void end_blocking() {}
  virtual void begin_hand_off() {}
  virtual void end_hand_off() {}

  TaskLocals locals;
};

// A fiber may go on on another thread after any wait, so never keep errno or a thread_local across one.
TaskContext& this_task();
// For a runtime, around each turn of a fiber. Null stands for the thread itself.
void set_this_task(TaskContext* task);

// Marks a system call that may block, so that the runtime gives other tasks another thread meanwhile.
class BlockingScope {
 public:
  BlockingScope() { task_.begin_blocking(); }
  BlockingScope(const BlockingScope&) = delete;
  BlockingScope& operator=(const BlockingScope&) = delete;
  ~BlockingScope() { task_.end_blocking(); }

 private:
  TaskContext& task_ = this_task();
};

// For a task that starts another and then expects to wait. Its thread then runs the new task, which is
// quicker than waking another thread. If it has not waited by the end of the scope, another thread is woken
// after all.
class HandOffScope {
 public:
  HandOffScope() { task_.begin_hand_off(); }
  HandOffScope(const HandOffScope&) = delete;
  HandOffScope& operator=(const HandOffScope&) = delete;
  ~HandOffScope() { task_.end_hand_off(); }

 private:
  TaskContext& task_ = this_task();
};

}  // namespace drover
