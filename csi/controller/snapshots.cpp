#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "csi/controller/parameters.h"
#include "manager/client/backup_waits.h"
#include "manager/messages/backups.h"

namespace drover {
namespace {

Result<v1::Volume> volume_to_snapshot(const ManagerClient& manager, const std::string& id) {
  v1::Volume volume = TRY(live_volume(manager, id));
  TRY(check_is_regular(volume, "have snapshots"));
  if (is_cloning(volume)) return Error{ErrorCode::kUnavailable, condition_of(volume).message()};
  return volume;
}

Result<v1::Backup> find_or_start_backup(const ManagerClient& manager, const std::string& volume,
                                        const SnapshotClass& wanted) {
  const std::string& name = wanted.snapshot.name();
  for (const auto all = TRY(manager.get<v1::BackupList>("/v1/backups", {{"cached", "true"}}));
       const v1::Backup& each : all.items()) {
    if (each.name() != name || each.state() == word::kDeleting) continue;
    if (each.volume() == volume) return each;
    return fail(ErrorCode::kExists, "the backup {} already exists, of the volume {}", name, each.volume());
  }
  TRY(volume_to_snapshot(manager, volume));
  v1::CreateBackupRequest order;
  order.set_name(name);
  *order.mutable_labels() = wanted.snapshot.labels();
  order.set_freeze(wanted.snapshot.freeze());
  order.set_full(wanted.is_full);
  return manager.post<v1::Backup>(volume_path(volume) + "/backups", order);
}

// It returns once the snapshot is taken, and the caller asks again until it is ready. One that fails after
// that stays failed: another try would hold a later moment than the caller has been told.
Result<spec::CreateSnapshotResponse> back_up(const ManagerClient& manager, const std::string& volume,
                                             const SnapshotClass& wanted) {
  const v1::Backup started = TRY(find_or_start_backup(manager, volume, wanted));
  const Result<v1::Backup> cut = await_backup_cut(manager, started);
  // The caller has no id by which to delete it.
  if (!cut && cut.error().code() == ErrorCode::kRefused && started.size() == 0)
    TRY(manager.remove(backup_path(volume, started.name())));
  spec::CreateSnapshotResponse response;
  *response.mutable_snapshot() = describe(TRY(cut));
  return response;
}

}  // namespace

Result<spec::CreateSnapshotResponse> serve(const ControllerCall& call,
                                           const spec::CreateSnapshotRequest& request) {
  TRY(require("name", request.name()));
  TRY(check_record_name(request.source_volume_id()).while_doing("source_volume_id"));
  SnapshotClass wanted = TRY(parse_snapshot_class(request.parameters()));
  v1::CreateSnapshotRequest& order = wanted.snapshot;
  order.set_name(record_name_for(request.name()));
  const InFlight::Claim claim = TRY(call.in_flight.claim("the snapshot " + order.name()));
  if (wanted.is_backup) return back_up(call.manager, request.source_volume_id(), wanted);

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

  v1::Volume volume = TRY(volume_to_snapshot(call.manager, request.source_volume_id()));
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
  const InFlight::Claim claim = TRY(call.in_flight.claim("the snapshot " + id.snapshot + id.backup));
  TRY(call.manager.remove(id.backup.empty() ? snapshot_path(id.volume, id.snapshot)
                                            : backup_path(id.volume, id.backup)));
  return spec::DeleteSnapshotResponse{};
}

}  // namespace drover
