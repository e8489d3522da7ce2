#pragma once

#include <string>
#include <vector>

#include "manager/frontend/helper_folder.h"
#include "sparse/base/result.h"

namespace drover {

inline constexpr const char* kWorkDirectory = "/run/drover-devices/";

// Starts a program that serves a device, outlives this process and ends by itself. Returns once it has made
// its ready file. Given a cgroup's folder, it runs there.
Result<void> start_helper(const std::vector<std::string>& arguments, const HelperFolder& folder,
                          const std::string& cgroup);

}  // namespace drover
