#pragma once

#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

// A replica as the source of linked and lazy clones, and of shallow volumes. proto/replica.proto describes
// the calls.
namespace drover {

Result<v1::SnapshotData> read_snapshot(Replica& replica, const v1::SnapshotReadRequest& request);
Result<v1::MapPage> map_snapshot(Replica& replica, const v1::SnapshotMapRequest& request);
Result<v1::LayersLinkResponse> link_layers(Replica& replica, const v1::LayersLinkRequest& request);

}  // namespace drover
