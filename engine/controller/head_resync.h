#pragma once

#include "engine/controller/tree_resync.h"

namespace drover {

// Makes the heads of members with equal trees equal, before the volume serves. It compares only where any of
// them has been written to lately, and copies with ordinary writes. So each member holds every flushed write
// that it held before, at every moment. One that fails a call is failed. After an error the rest
// may still differ.
Result<void> resync_heads(std::vector<ResyncMember>& members, const std::stop_token& stop);

}  // namespace drover
