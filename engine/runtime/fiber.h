#pragma once

#include <cstddef>
#include <functional>

#include "sparse/base/runtime.h"

namespace drover {

// A task with a stack of its own, which a runtime runs in turns. It can be used for one body after another.
class Fiber : public TaskContext {
 public:
  Fiber();
  Fiber(const Fiber&) = delete;
  Fiber& operator=(const Fiber&) = delete;
  ~Fiber() override;

  void assign(std::function<void()> body);
  // Runs it on this thread until it suspends or its body ends.
  void resume();
  bool has_ended() const { return !body_; }

 protected:
  // From inside.
  void suspend();

 private:
  struct Entry;
  // The C++ runtime's record of the exceptions in flight, which it keeps for each thread.
  struct Exceptions {
    void* caught = nullptr;
    unsigned uncaught = 0;
  };
  // What the sanitizers must be told about the side that called resume().
  struct Caller {
    void* context = nullptr;
    void* sanitizer_fiber = nullptr;
    const void* stack = nullptr;
    std::size_t stack_bytes = 0;
  };

  std::function<void()> body_;
  std::byte* const stack_;
  void* context_;
  void* sanitizer_fiber_ = nullptr;
  Caller caller_;
  Exceptions exceptions_;
};

}  // namespace drover
