#pragma once

#include <memory>

#include "engine/replica/replica.h"
#include "engine/rpc/replica_client.h"

namespace drover {

// Where the data of a base comes from. Safe from any thread.
class BaseOrigin {
 public:
  virtual ~BaseOrigin() = default;

  // Takes in what an order says of where it is.
  virtual Result<void> follow(const FlattenOrder& order) = 0;
  // As a BaseReader. Without ranges it shows whether the origin answers.
  virtual Result<void> read(std::span<const Range> ranges, MutableBytes into,
                            const std::stop_token& stop) = 0;
  // Sends what `base` lacks, or a good part of it, to that.
  virtual Result<void> fill(const std::shared_ptr<FillingLayer>& base, const FlattenOrder& order,
                            const ProgressHandler& on_progress, const TrafficHandler& on_traffic,
                            const std::stop_token& stop) = 0;
};

// A snapshot on other replicas. `address` is this replica's own.
std::shared_ptr<BaseOrigin> make_snapshot_origin(const BaseRecord& base, const HostPort& address);

// The whole map of a snapshot, or of a base, of `size` bytes.
Result<BlockMap> fetch_map(const ReplicaClient& source, v1::SnapshotMapRequest request, std::uint64_t size);

}  // namespace drover
