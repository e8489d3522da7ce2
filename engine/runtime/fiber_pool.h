#pragma once

#include "sparse/base/runtime.h"

namespace drover {

// Runs tasks as fibers on shared threads, with one epoll set and one timer.
//
// A task that waits holds no thread. A few threads for each processor run the short tasks. A long task, or
// one inside a BlockingScope, takes a thread out of that number while it runs, so it can never hold up the
// others. Threads that have been idle for a while end. Block signals first, since the threads inherit the
// mask.
Runtime& fiber_pool();

// For a process that only passes requests on, where waking up costs more than the work. One thread then runs
// the short tasks, and while events come less than `limit` apart it polls for the next in place of sleeping.
void poll_before_sleeping(Duration limit);

// From now on all of the process's tasks run there.
inline void use_fiber_pool() { set_default_runtime(fiber_pool()); }

}  // namespace drover
