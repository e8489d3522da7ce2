#pragma once

#include <functional>
#include <string>

#include "sparse/base/result.h"

namespace drover {

// Runs `work` while the filesystem at `path` is frozen. It is thawed afterwards, also if this process is
// killed or hangs: a second process stands by for that. One that someone else has frozen is left frozen.
Result<void> while_frozen(const std::string& path, const std::function<Result<void>()>& work);

// Does nothing to one that is not frozen.
void thaw(const std::string& path);

}  // namespace drover
