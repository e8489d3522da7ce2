#pragma once

#include <functional>
#include <string>

#include "sparse/base/result.h"

namespace drover {

// An unused name on the filesystem that is to hold `output`, or in /var/tmp for a block device.
std::string scratch_file_for(const std::string& output);

// Has `fill` write a file that then takes the place of `output`, whole or not at all. A block device is
// written in place.
Result<void> write_output_file(const std::string& output,
                               const std::function<Result<void>(const std::string& path)>& fill);

}  // namespace drover
