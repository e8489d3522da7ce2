#pragma once

#include "engine/controller/rebuilds.h"

namespace drover {

// Proves the content of a volume's snapshots by hashes. proto/controller.proto describes the calls.
class VolumeChecks {
 public:
  VolumeChecks(ServedVolume& volume, Rebuilds& rebuilds) : volume_{volume}, rebuilds_{rebuilds} {}

  Result<void> hash(const v1::SnapshotName& snapshot);
  Result<void> cancel_hash(const v1::SnapshotName& snapshot);
  Result<v1::StatusByReplica> hash_status(const v1::SnapshotName& snapshot);
  // The last step of a scrub. It rebuilds a member whose snapshot differs from the majority's.
  Result<void> compare_snapshots(v1::ScrubReportByReplica& reports, const std::stop_token& stop);

 private:
  Result<std::vector<Outcome<Result<std::string>>>> digests_of(const std::string& snapshot,
                                                               const std::stop_token& stop);

  ServedVolume& volume_;
  Rebuilds& rebuilds_;
};

}  // namespace drover
