#pragma once

#include <stop_token>
#include <string>

#include "sparse/transfer/progress.h"
#include "sparse/transfer/source.h"

namespace drover {

// SHA-256, in hex, of the size followed by the offset and bytes of each block that is not all zeros. It
// depends on the content alone, not on which zeros are holes, and costs nothing for a hole.
Result<std::string> digest_content(Source& source, const std::stop_token& stop,
                                   const ProgressHandler& on_progress = ignore_progress);

}  // namespace drover
