#pragma once

#include "manager/reconcile/pass.h"

// The per-node limits on clones and rebuilds. Who runs and who waits is read off the records.
namespace drover {

std::size_t limit_of(const v1::Settings& settings, Transfer kind);

// Joins the queue of `node`, and leaves it when it is its turn. Gives the reason while it has to wait.
std::string await_slot(VolumePass& pass, Transfer kind, const std::string& node, v1::QueueSlot& slot);

// The usable replica of `source` whose node sends the least, and among those one on `target_node`. Null if
// there is none.
const v1::Replica* least_loaded_source(const World& world, const v1::Volume& source,
                                       const std::string& target_node);

}  // namespace drover
