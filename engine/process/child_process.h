#pragma once

#include <optional>
#include <string>
#include <vector>

#include "sparse/base/fd.h"
#include "sparse/base/result.h"

namespace drover {

// A process that outlives its parent. It holds a lock on a file for as long as it lives, by which a later
// parent finds it, and cannot mistake another for it.
class ChildProcess {
 public:
  // `arguments` start with the program. Its output is appended to `log`. Given a cgroup's folder it runs
  // there, and is spared when its parent's container is stopped.
  static Result<ChildProcess> start(std::vector<std::string> arguments, const std::string& lock,
                                    const std::string& log, const std::string& cgroup);
  // Nothing if no process holds the lock.
  static Result<std::optional<ChildProcess>> adopt(const std::string& lock);

  int pid() const { return pid_; }
  // Readable once it has ended.
  int descriptor() const { return handle_.get(); }
  void signal(int number) const;
  // Once it has ended: the signal that killed it, or zero if none did or that cannot be known.
  int reap() const;

 private:
  ChildProcess(int pid, Fd handle) : pid_{pid}, handle_{std::move(handle)} {}

  int pid_;
  Fd handle_;
};

}  // namespace drover
