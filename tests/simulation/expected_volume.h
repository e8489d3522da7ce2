#pragma once

#include <map>
#include <optional>

#include "tests/simulation/sector_model.h"
#include "tests/support/simulated_disk.h"

namespace drover {

inline constexpr const char* kReplicaDirectory = "/replica";
// The first of the two snapshots that every volume begins with. It has a run of data that is longer than a
// transfer's batch, and its child has more extents than a merge moves in one step.
inline constexpr const char* kLargeSnapshot = "large";
inline constexpr Range kLongRun{0, 2304 * kKiB};
inline constexpr std::uint64_t kFirstVolumeSize = 37 * kMiB + 1024;
inline constexpr std::uint64_t kMaxVolumeSize = kFirstVolumeSize + kMiB;

// Where the guest works: across a batch's end, across a merge step's end, and at the volume's end.
std::vector<Range> busy_ranges(std::uint64_t volume_size);

// What the volume has promised its users.
struct ExpectedVolume {
  struct Snapshot {
    SectorModel content;
    // False after a call that failed, and so may or may not have taken or removed it.
    bool must_exist = false;
  };

  SectorModel head{kMaxVolumeSize};
  // After a revert that failed, the head is either wholly this or wholly as before.
  std::optional<SectorModel> head_if_reverted;
  bool has_unseen_revert = false;
  std::map<std::string, Snapshot> snapshots;
  // It may or may not get the writes that begin meanwhile.
  SectorModel* snapshot_under_way = nullptr;
  std::uint64_t min_size = kFirstVolumeSize;
  Stamp last_stamp = kZeroStamp;
};

// The replica that every volume starts from.
struct FirstReplica {
  SimulatedDisk disk;
  ExpectedVolume expected;
};
FirstReplica& first_replica();

}  // namespace drover
