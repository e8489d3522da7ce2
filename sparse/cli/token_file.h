#pragma once

#include <string>

#include "sparse/base/result.h"

namespace drover {

// The one line of the file, however an editor saved it. It may be a pipe. An empty path gives no token.
Result<std::string> read_token_file(const std::string& path);

}  // namespace drover
