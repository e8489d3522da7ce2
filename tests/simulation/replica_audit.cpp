#include "tests/simulation/replica_audit.h"

namespace drover {
namespace {

using SnapshotStamps = std::map<std::string, std::vector<Stamp>>;

Result<std::vector<Stamp>> stamps_of(Replica& replica, const LayerEntry& layer) {
  std::vector<Stamp> stamps(kMaxVolumeSize / 512, kZeroStamp);
  std::vector<std::byte> data;
  for (const auto& [extent, state] :
       TRY(replica.reader.map_snapshot(layer.record.id, Backing::kTakeIn, {0, layer.size}, SIZE_MAX))) {
    const Range range = extent.clipped_to({0, layer.size});
    if (state != BlockState::kData) continue;
    data.resize(range.length());
    TRY(replica.reader.read_snapshot(layer.record.id, {&range, 1}, data));
    std::ranges::copy(stamps_in(range.begin, data), &stamps[range.begin / 512]);
  }
  return stamps;
}

Result<SnapshotStamps> snapshots_of(Replica& replica) {
  SnapshotStamps snapshots;
  const Catalog catalog = replica.catalog();
  for (const auto& [file, layer] : catalog.layers) {
    if (file != catalog.volume.head && !layer.record.removed)
      snapshots[*snapshot_of_layer(file)] = TRY(stamps_of(replica, layer));
  }
  return snapshots;
}

}  // namespace

Result<void> audit_replicas(SimulatedCluster& cluster, const ExpectedVolume& expected) {
  const SnapshotStamps first = TRY(snapshots_of(cluster.nodes.front().daemon->replica()));
  for (const auto& [name, snapshot] : expected.snapshots) {
    if (snapshot.must_exist && !first.contains(name)) return fail(ErrorCode::kCorrupt, "{} has gone", name);
  }
  for (const auto& [name, stamps] : first) {
    const auto snapshot = expected.snapshots.find(name);
    if (snapshot == expected.snapshots.end()) return fail(ErrorCode::kCorrupt, "{} has come back", name);
    TRY(snapshot->second.content.check(0, stamps, SectorModel::Certain::kDurable).while_doing(name));
  }
  for (std::size_t index = 1; index < cluster.nodes.size(); ++index) {
    if (TRY(snapshots_of(cluster.nodes[index].daemon->replica())) != first)
      return fail(ErrorCode::kCorrupt, "{} differs from the first replica",
                  cluster.nodes[index].address.host);
  }
  return {};
}

}  // namespace drover
