#pragma once

#include <string>

#include "sparse/base/result.h"

namespace drover {

// Folders, with colons between them.
inline constexpr const char* kAllowedPathsVariable = "DROVER_ALLOWED_PATHS";

// For a path that a caller has named. With TLS, or once any folder is allowed, it must lie in one that
// whoever started this process has allowed.
Result<void> check_path_is_allowed(const std::string& path);

}  // namespace drover
