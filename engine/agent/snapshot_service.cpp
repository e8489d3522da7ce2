#include "engine/agent/snapshot_service.h"

#include "engine/jobs/messages.h"
#include "engine/rpc/remote_snapshot.h"
#include "sparse/base/hash.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::size_t kExtentsPerPage = 250'000;

Result<std::vector<Extent>> map_base(Replica& replica, const std::string& id, Range range,
                                     std::size_t limit) {
  const std::shared_ptr<FillingLayer> base = replica.base.get();
  const Catalog catalog = replica.catalog();
  TRY(catalog.check_complete());
  if (!base || catalog.volume.base.layer_id != id)
    return fail(ErrorCode::kNotFound, "its base is no longer arriving");
  std::vector<Extent> extents;
  base->map().tile(range.clipped_to({0, base->size()}), [&](Range piece, std::optional<BlockState> state) {
    extents.push_back({piece, state.value_or(BlockState::kAbsent)});
    return extents.size() < limit;
  });
  return extents;
}

}  // namespace

Result<v1::SnapshotData> read_snapshot(Replica& replica, const v1::SnapshotReadRequest& request) {
  std::vector<Range> ranges;
  std::uint64_t total = 0;
  for (int index = 0; index + 1 < request.bounds_size(); index += 2) {
    const Range range = ranges.emplace_back(request.bounds(index), request.bounds(index + 1));
    if (range.empty() || range.length() > kMaxSnapshotReadBytes - total)
      return fail(ErrorCode::kInvalid, "a range is empty, or they are past the limit of {} bytes",
                  kMaxSnapshotReadBytes);
    total += range.length();
  }
  v1::SnapshotData reply;
  reply.mutable_data()->resize(total);
  TRY(replica.reader.read_snapshot(request.snapshot_id(), ranges, mutable_bytes_of(*reply.mutable_data())));
  reply.set_checksum(checksum64(bytes_of(reply.data())));
  return reply;
}

Result<v1::MapPage> map_snapshot(Replica& replica, const v1::SnapshotMapRequest& request) {
  const Range range{request.begin(), request.end()};
  const std::size_t limit = request.most_extents() == 0
                                ? kExtentsPerPage
                                : std::min<std::size_t>(request.most_extents(), kExtentsPerPage);
  const Backing backing = request.with_backing() ? Backing::kTakeIn : Backing::kLeaveOut;
  v1::MapPage page;
  for (const auto& [piece, state] :
       TRY(request.of_base() ? map_base(replica, request.snapshot_id(), range, limit)
                             : replica.reader.map_snapshot(request.snapshot_id(), backing, range, limit)))
    add_to_map_page(page, piece.length(), static_cast<std::uint8_t>(state));
  return page;
}

Result<v1::LayersLinkResponse> link_layers(Replica& replica, const v1::LayersLinkRequest& request) {
  const WantedLayers wanted{request.snapshot_id(),
                            {request.layer_ids().begin(), request.layer_ids().end()},
                            {request.own_layer_ids().begin(), request.own_layer_ids().end()}};
  return to_message(TRY(replica.links.lend_layers(wanted, request.folder())));
}

}  // namespace drover
