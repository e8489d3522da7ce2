#pragma once

#include "engine/controller/rebuilds.h"

namespace drover {

// Proves a volume's content by hashes and scrubs. proto/controller.proto describes the calls.
class VolumeChecks {
 public:
  VolumeChecks(ServedVolume& volume, Rebuilds& rebuilds) : volume_{volume}, rebuilds_{rebuilds} {}

  Result<void> hash(const v1::SnapshotName& snapshot);
  Result<void> cancel_hash(const v1::SnapshotName& snapshot);
  Result<v1::StatusByReplica> hash_status(const v1::SnapshotName& snapshot);
  Result<v1::ScrubReportByReplica> scrub(const std::stop_token& stop);
  Result<v1::ScrubReport> scrub_member(const ReplicaLink& member, const std::stop_token& stop);

 private:
  Result<std::vector<Outcome<Result<std::string>>>> digests_of(const std::string& snapshot,
                                                               const std::stop_token& stop);
  Result<void> compare_members(v1::ScrubReportByReplica& reports, const std::stop_token& stop);

  ServedVolume& volume_;
  Rebuilds& rebuilds_;
};

}  // namespace drover
