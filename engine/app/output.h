#pragma once

#include "proto/controller.pb.h"
#include "proto/data_plane.pb.h"

// Results on stdout, in the shapes and with the keys that Longhorn's CLI uses.
namespace drover {

void print_volume_info(const v1::VolumeInfo& volume);
void print_snapshot_chain(const v1::SnapshotListResponse& snapshots);
void print_snapshot_info(const v1::SnapshotListResponse& snapshots);
void print_new_snapshot(const v1::SnapshotCreateResponse& snapshot, bool as_json);
void print_replicas(const v1::VolumeInfo& volume);
void print_clone_status(const v1::StatusByReplica& statuses);
void print_dependencies(const v1::Dependencies& dependencies);
void print_rebuild_status(const v1::StatusByReplica& statuses);
void print_purge_status(const v1::StatusByReplica& statuses);
void print_hash_status(const v1::StatusByReplica& statuses);
void print_instances(const v1::InstanceStatuses& statuses);
void print_scrub_reports(const v1::ScrubReportByReplica& reports);

}  // namespace drover
