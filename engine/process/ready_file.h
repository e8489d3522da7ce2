#pragma once

#include <functional>
#include <stop_token>
#include <string>

#include "sparse/base/result.h"

namespace drover {

// The file by which a process tells its supervisor that it serves. With an empty path there is none.
struct ReadyFile {
  std::string path;
  // A supervisor finds its processes by the folder that holds the file, so none could stop one without it.
  bool must_stay = false;

  Result<void> create() const;
  // Waits for `stop`. Fails earlier if `check`, which it calls twice a second, does, or if a file that must
  // stay has gone.
  Result<void> watch(const std::stop_token& stop, const std::function<Result<void>()>& check = nullptr) const;
};

}  // namespace drover
