#pragma once

#include <functional>
#include <string>
#include <vector>

#include "engine/process/child_process.h"

namespace drover {

inline constexpr const char* kWorkDirectory = "/run/drover-csi/";

// Starts a program that serves a device, outlives this process and ends by itself. Returns once it has made
// the file `ready` in `folder`, where its `lock` and `log` lie too.
Result<void> start_helper(const std::vector<std::string>& arguments, const std::string& folder,
                          const std::string& cgroup,
                          const std::function<void(const ChildProcess&)>& once_ready = {});

}  // namespace drover
