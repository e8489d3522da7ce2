#pragma once

#include "engine/concurrency/job.h"
#include "engine/controller/volume_snapshots.h"

namespace drover {

// The layers of a replica's live chain, from the head down.
std::vector<const v1::LayerInfo*> live_chain(const v1::ReplicaInfo& info);
// Null if no member has that address.
Link member_at(const ActiveSet& active, const HostPort& address);

// One rebuild: it takes a replica apart, has it take the guest's writes, copies the snapshots to it, and
// makes it a member.
class ReplicaRebuild {
 public:
  ReplicaRebuild(ServedVolume& volume, VolumeSnapshots& snapshots, HostPort address,
                 v1::ReplicaAddRequest request)
      : volume_{volume}, snapshots_{snapshots}, address_{std::move(address)}, request_{std::move(request)} {}

  Result<void> run(Job& job, const std::stop_token& stop);
  // Whether the replica's own data has been taken apart.
  bool has_begun() const { return target_ != nullptr; }

 private:
  Result<void> join();
  Result<void> pull_from_members(Job& job, const std::stop_token& stop);
  Result<void> finish();

  ServedVolume& volume_;
  VolumeSnapshots& snapshots_;
  const HostPort address_;
  const v1::ReplicaAddRequest request_;
  Link target_;
  v1::RebuildPullRequest pull_;
};

}  // namespace drover
