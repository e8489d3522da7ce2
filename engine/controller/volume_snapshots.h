#pragma once

#include "engine/controller/served_volume.h"

namespace drover {

// Takes, lists, reverts to and removes a volume's snapshots. proto/controller.proto describes the calls.
class VolumeSnapshots {
 public:
  explicit VolumeSnapshots(ServedVolume& volume) : volume_{volume} {}

  Result<v1::SnapshotCreateResponse> create(const v1::SnapshotCreateRequest& request);
  Result<v1::SnapshotListResponse> list();
  Result<v1::ExtentsPage> extents(v1::ExtentsQuery query);
  Result<void> revert(const v1::SnapshotName& snapshot);
  Result<void> remove(const v1::SnapshotName& snapshot);
  Result<void> purge();
  Result<v1::StatusByReplica> purge_status();

  // The two phases of a snapshot, under a permit. The second needs the mirror paused. Unless `strict`, a
  // replica that fails is dropped, and the snapshot stands.
  Result<void> prepare(const v1::NewSnapshot& snapshot, bool strict);
  Result<void> commit(const v1::NewSnapshot& snapshot, bool strict);

 private:
  Result<void> check_all_healthy();
  void abort();

  ServedVolume& volume_;
};

}  // namespace drover
