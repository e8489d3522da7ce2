#pragma once

#include <memory>

#include "engine/head/live_chain.h"
#include "engine/replica/head_files.h"
#include "engine/replica/replica_directory.h"

namespace drover {

// Brings a directory, in whatever state its last user left it, to where it can take writes, and marks it as
// in use. A directory whose live chain is damaged is not written to.
Result<std::unique_ptr<LiveChain>> recover_live_chain(ReplicaDirectory& directory, HeadFiles& heads);

}  // namespace drover
