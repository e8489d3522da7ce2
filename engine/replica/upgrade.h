#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

// Migrates a replica to the newest format, in a pause that does not depend on its data. The head's blocks get
// their checksums afterwards, from complete_head_sums().
Result<void> upgrade_replica(LayerStore& store);

// It gives up, and succeeds, if a snapshot seals the head first.
Result<void> complete_head_sums(IoPath& io, const std::stop_token& stop);

}  // namespace drover
