#pragma once

#include <memory>
#include <vector>

namespace drover {

// While a task has a plug, the messages that it causes gather, and then leave in one system call for each
// socket. The task must pull() before it waits for anything, since that may be waiting for them.
class Plug {
 public:
  class Outlet {
   public:
    virtual ~Outlet() = default;
    virtual void drain() = 0;
  };

  Plug();
  Plug(const Plug&) = delete;
  Plug& operator=(const Plug&) = delete;
  ~Plug();

  // Has `outlet` drained at the next pull. False if this task has no plug.
  static bool hold(std::shared_ptr<Outlet> outlet);
  // Draining may run completions, so hold no lock.
  static void pull();

 private:
  std::vector<std::shared_ptr<Outlet>> held_;
};

}  // namespace drover
