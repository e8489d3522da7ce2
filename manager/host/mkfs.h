#pragma once

#include <string>
#include <vector>

#include "sparse/base/range.h"
#include "sparse/base/result.h"

namespace drover {

// At white space, but for what is in quotes.
Result<std::vector<std::string>> split_arguments(const std::string& text);

// The device must read as zeros outside `remains`, which are in order and are erased. If this is interrupted,
// mkfs_remains.h recognises what it has written.
Result<void> make_filesystem(const std::string& device, const std::vector<Range>& remains,
                             const std::string& type, const std::vector<std::string>& arguments);

}  // namespace drover
