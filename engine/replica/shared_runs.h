#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

// Replaces each run of shared layers that is to be flattened, or that lies too deep, with one private copy,
// while the replica serves. It is the second half of a purge.
Result<void> copy_shared_runs(LayerStore& store, const std::stop_token& stop,
                              const ProgressHandler& on_progress);

}  // namespace drover
