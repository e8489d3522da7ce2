#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "csi/controller/parameters.h"

namespace drover {

Result<spec::CreateSnapshotResponse> serve(const ControllerCall& call,
                                           const spec::CreateSnapshotRequest& request) {
  TRY(require("name", request.name()));
  TRY(check_record_name(request.source_volume_id()).while_doing("source_volume_id"));
  v1::CreateSnapshotRequest order = TRY(parse_snapshot_class(request.parameters()));
  order.set_name(record_name_for(request.name()));
  const InFlight::Claim claim = TRY(call.in_flight.claim("the snapshot " + order.name()));

  spec::CreateSnapshotResponse response;
  // To CSI a snapshot's name is the cluster's, not a volume's. One that exists may have outlived its volume.
  for (const auto all = TRY(call.manager.get<v1::SnapshotList>("/v1/snapshots"));
       const v1::Snapshot& each : all.items()) {
    if (each.name() != order.name() || !is_kept(each)) continue;
    if (each.volume() != request.source_volume_id())
      return fail(ErrorCode::kExists, "the snapshot {} already exists, of the volume {}", order.name(),
                  each.volume());
    if (!is_taken(each)) continue;
    *response.mutable_snapshot() = describe(each);
    return response;
  }

  v1::Volume volume = TRY(live_volume(call.manager, request.source_volume_id()));
  TRY(check_is_regular(volume, "have snapshots"));
  if (is_cloning(volume)) return Error{ErrorCode::kUnavailable, condition_of(volume).message()};
  TRY(call.manager.post<v1::Snapshot>(volume_path(volume.name()) + "/snapshots", order));
  volume = TRY(call.manager.get<v1::Volume>(volume_path(volume.name())));
  const Result<v1::Volume> taken = VolumeWaits{call.manager, volume}.snapshot_taken(order.name());
  // The caller has no id by which to delete one that has failed.
  if (!taken && taken.error().code() == ErrorCode::kRefused)
    TRY(call.manager.remove(snapshot_path(volume.name(), order.name())));
  volume = TRY(taken);
  *response.mutable_snapshot() = describe(*find_snapshot(volume, order.name()));
  return response;
}

Result<spec::DeleteSnapshotResponse> serve(const ControllerCall& call,
                                           const spec::DeleteSnapshotRequest& request) {
  const Result<DataSource> parsed = parse_snapshot_id(request.snapshot_id());
  if (is_not_found(parsed)) return spec::DeleteSnapshotResponse{};
  const DataSource id = TRY(parsed);
  const InFlight::Claim claim = TRY(call.in_flight.claim("the snapshot " + id.snapshot));
  TRY(call.manager.remove(snapshot_path(id.volume, id.snapshot)));
  return spec::DeleteSnapshotResponse{};
}

}  // namespace drover
