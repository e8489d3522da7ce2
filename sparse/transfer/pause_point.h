#pragma once

#include <cstdint>
#include <stop_token>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

// Lets a test hold a transfer at a chosen place. This header is not installed.
//
// Unless DROVER_PAUSE_DIR names a folder, it returns at once and makes no system call. If the file `name` in
// that folder holds a number, the call waits for as long as `offset` is at or past that number, and meanwhile
// keeps the empty file NAME.PID.OFFSET.RANDOM there. `stop` ends the wait, and the peers' timeouts keep
// running.
//
// `offset` is where the next batch begins, or the content's size before the commit.
Result<void> pause_point(std::string_view name, std::uint64_t offset, const std::stop_token& stop);

}  // namespace drover
