#pragma once

#include "engine/replica/catalog.h"

// A shared layer cannot be altered, so it is merged or made private by copying. These decide what to copy.
namespace drover {

// Removed layers on top of each other are merged down to half of this once there are more. Those that a
// linked clone has from its source's own snapshots do not count: the source's limit bounds them.
inline constexpr std::size_t kMaxHiddenLayers = 32;

// Whether the flatten that is ordered has yet to make the layer the replica's own.
bool is_to_be_flattened(const Catalog& catalog, const LayerRecord& layer);

// Layers, lowest first, that are to become one under the name of the last. Each of the others is removed, and
// has the next as its only child. Empty if nothing is to be copied now.
std::vector<std::string> next_run_to_copy(const Catalog& catalog);

}  // namespace drover
