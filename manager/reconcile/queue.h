#pragma once

#include "manager/reconcile/pass.h"

// The per-node limits on clones and rebuilds. Who runs and who waits is read off the records.
namespace drover {

std::size_t limit_of(const v1::Settings& settings, Transfer kind);

// For a transfer that has waited since then. None is given once it is its turn.
Reason why_queued(const VolumePass& pass, const QueueName& queue, const Stamp& since);
// Joins the queue of `node`, and leaves it when it is its turn. Gives the reason while it has to wait.
Reason await_slot(VolumePass& pass, Transfer kind, const std::string& node, record::QueueSlot& slot);

// The usable replica of `source` whose node sends the least, and among those one on `target_node`. Null if
// there is none.
const record::Replica* least_loaded_source(const World& world, const Volume& source,
                                           const std::string& target_node);

}  // namespace drover
