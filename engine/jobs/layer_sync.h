#pragma once

#include "engine/replica/replica.h"
#include "engine/rpc/replica_client.h"

namespace drover {

// What a rebuild copies its layers with.
struct RebuildTransfer {
  Replica& replica;
  const ReplicaClient& source;
  const v1::RebuildPullRequest& request;
  HostPort own_address;
  TrafficHandler on_traffic;
  std::stop_token stop;
};

// Makes one layer equal to the source's, and sends only the ranges whose digests differ. If `suspect`, the
// blocks that it keeps are read through first.
Result<void> sync_layer(const RebuildTransfer& transfer, const std::string& layer, const LayerEntry& entry,
                        bool suspect, const ProgressHandler& on_progress);

}  // namespace drover
