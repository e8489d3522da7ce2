#pragma once

#include <functional>
#include <stop_token>
#include <string>

#include "sparse/base/result.h"

namespace drover {

// The file by which a process tells its supervisor that it serves. With an empty path there is none.
struct ReadyFile {
  std::string path;

  Result<void> create() const;
  // Waits for `stop`. Fails earlier if `check`, which it calls twice a second, does, or if the file has gone:
  // a supervisor finds its processes by the folder that holds it, so none could ever stop this one.
  Result<void> watch(const std::stop_token& stop, const std::function<Result<void>()>& check = nullptr) const;
};

}  // namespace drover
