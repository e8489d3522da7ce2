#include "tests/simulation/expected_volume.h"

#include "engine/layer/layer_merge.h"
#include "engine/replica/replica.h"
#include "sparse/transfer/batch.h"
#include "tests/simulator/simulated_runtime.h"

namespace drover {
namespace {

constexpr std::uint64_t kScatterStart = 2560 * kKiB;
constexpr std::uint64_t kScatterStride = 2 * kBlockBytes;
constexpr std::uint64_t kMergeStepEnd = kScatterStart + kExtentsPerStep * kScatterStride;
constexpr std::uint64_t kBusyBytes = 128 * kKiB;

static_assert(kLongRun.length() > kBatchDataBytes);
// A step ends with the batch in which it has filled up.
static_assert(kMergeStepEnd + kBatchDataBytes < kFirstVolumeSize);

Result<void> fill(FirstReplica& first) {
  const auto replica = TRY(Replica::open(first.disk, kReplicaDirectory, {kFirstVolumeSize}));
  SectorModel& head = first.expected.head;
  const auto put = [&](Range range, bool has_data) -> Result<void> {
    const Stamp stamp = has_data ? ++first.expected.last_stamp : kZeroStamp;
    const std::vector<std::byte> data = stamped_data(range, stamp);
    head.settle(range.begin, stamps_in(range.begin, data));
    return has_data ? replica->io.write(range.begin, data) : replica->io.write_zeros(range);
  };
  const auto seal = [&](const std::string& name) {
    first.expected.snapshots.insert({name, {head, true}});
    return replica->snapshots.take({.name = name, .id = name + "-id", .created = utc_timestamp()});
  };

  TRY(put(kLongRun, true));
  TRY(put({kMergeStepEnd - kBusyBytes / 2, kMergeStepEnd + kBusyBytes / 2}, true));
  TRY(seal(kLargeSnapshot));
  // Zeros make an extent as well as data does, and cost less to copy and to check.
  for (std::uint64_t at = kScatterStart, count = 0; at + kBlockBytes < kFirstVolumeSize; at += kScatterStride)
    TRY(put(Range::at(at, kBlockBytes), ++count % 128 < 2));
  TRY(seal("scattered"));
  return replica->close();
}

}  // namespace

std::vector<Range> busy_ranges(std::uint64_t volume_size) {
  return {{kBatchDataBytes - kBusyBytes / 2, kBatchDataBytes + kBusyBytes / 2},
          {kMergeStepEnd - kBusyBytes / 2, kMergeStepEnd + kBusyBytes / 2},
          {round_down(kFirstVolumeSize - kBusyBytes / 2, kBlockBytes), volume_size}};
}

FirstReplica& first_replica() {
  static const std::unique_ptr<FirstReplica> first = [] {
    auto made = std::make_unique<FirstReplica>();
    Result<void> filled;
    SimulatedRuntime{0}.run([&] { filled = fill(*made); });
    if (!filled) throw std::runtime_error{filled.error().message()};
    return made;
  }();
  return *first;
}

}  // namespace drover
