#pragma once

#include "manager/store/store.h"

namespace drover {

// Every transaction writes it, so its version stands for that of all the records.
inline constexpr const char* kFormatKey = "format";
inline constexpr const char* kFormat = "1";

// Fails unless a manager may run on a store whose format key has this value.
Result<void> check_format(const std::string& value);

// Gives their number. At no moment can managers start on both stores, and after a break it is run again.
Result<std::size_t> move_records(Store& from, Store& to);

}  // namespace drover
