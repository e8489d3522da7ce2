#pragma once

#include "engine/concurrency/change_signal.h"
#include "engine/layer/space_reserve.h"
#include "engine/replica/record_file.h"

namespace drover {

// The replica's membership record: its id, its controller's epoch, and the replicas that hold every write. A
// guest's write waits for this record when another replica fails, so it never takes the layer store's lock.
class MembershipStore {
 public:
  MembershipStore(RecordFile& file, SpaceReserve& reserve, ChangeSignal& changes)
      : file_{file}, reserve_{reserve}, changes_{changes} {}

  // The whole volume record, of which the membership keys are this store's.
  VolumeRecord read() { return file_.read(); }
  // Durably changes those keys, and no others.
  Result<void> amend(const std::function<void(VolumeRecord&)>& edit);
  // Ports get reused, so callers name the replica that they mean.
  Result<void> check_id(const std::string& replica_id);

 private:
  RecordFile& file_;
  SpaceReserve& reserve_;
  ChangeSignal& changes_;
};

}  // namespace drover
