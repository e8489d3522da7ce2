#pragma once

#include "proto/controller.pb.h"

// Results on stdout, in the shapes and with the keys that Longhorn's CLI uses.
namespace drover {

void print_volume_info(const v1::VolumeInfo& volume);
void print_snapshot_chain(const v1::SnapshotListResponse& snapshots);
void print_snapshot_info(const v1::SnapshotListResponse& snapshots);
void print_clone_status(const v1::CloneStatusByReplica& statuses);

}  // namespace drover
