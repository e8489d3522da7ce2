#pragma once

#include "engine/jobs/clone_source.h"
#include "engine/rpc/replica_client.h"

// The clones that copy no data before they are usable.
namespace drover {

// Makes `replica` a linked or a lazy clone, as the request says, wholly or not at all.
Result<void> clone_at_once(Replica& replica, const v1::SnapshotCloneRequest& request,
                           const CloneSource& source, const std::stop_token& stop);

// Asks `lender` for the layers that `request` names.
Linker linker_for(const ReplicaClient& lender, v1::LayersLinkRequest request);

}  // namespace drover
