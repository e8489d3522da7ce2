#pragma once

#include "engine/controller/replica_link.h"

namespace drover {

struct ResyncMember {
  Link link;
  v1::ReplicaInfo info;
  Result<void> outcome;  // Fails once it has to be rebuilt instead.
};

// A controller that died may have left one snapshot, revert, expansion or removal made on only some members.
// This makes it on the others, and fails those whose trees still differ. `members` are in the order of the
// election, and afterwards the first is one whose tree counts.
Result<void> resync_trees(std::vector<ResyncMember>& members, bool needs_unflushed_writes);

}  // namespace drover
