#pragma once

#include "manager/reconcile/pass.h"

// The per-node limits on clones and rebuilds. Who runs and who waits is read off the records.
namespace drover {

// A flatten counts as a clone. The making of linked and lazy clones takes a moment, and waits only for its
// kind.
enum class Transfer : std::uint8_t { kClone, kInstantClone, kRebuild };

// Joins the queue of `node`, and leaves it when it is its turn. Gives the reason while it has to wait.
std::string await_turn(Pass& pass, Transfer kind, const std::string& node, v1::QueueSlot& turn);

// The usable replica of `source` whose node sends the least, and among those one on `target_node`. Null if
// there is none.
const v1::Replica* least_loaded_source(const World& world, const v1::Volume& source,
                                       const std::string& target_node);

inline Transfer kind_of_clone(const v1::Volume& volume) {
  return is_instant(volume) ? Transfer::kInstantClone : Transfer::kClone;
}

}  // namespace drover
