#pragma once

#include "engine/replica/layer_store.h"

namespace drover {

// Grows the volume while it serves. The head's map is rewritten beforehand, so the pause has only to add what
// the guest has changed since.
Result<void> expand_replica(LayerStore& store, std::uint64_t size);

}  // namespace drover
