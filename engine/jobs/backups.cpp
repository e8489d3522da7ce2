#include "engine/jobs/backups.h"

#include "engine/backup/backup_writer.h"
#include "engine/backup/verification.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr Duration kReportInterval = std::chrono::milliseconds{100};

BackupPlan plan_for(const v1::BackupOrder& order, const std::string& replica_id) {
  return {.manifest = {.name = {order.backup().volume(), order.backup().name()},
                       .id = order.id(),
                       .volume_id = order.volume_id(),
                       .snapshot = order.snapshot_name(),
                       .created = order.created(),
                       .labels = {order.labels().begin(), order.labels().end()}},
          .earlier = order.earlier(),
          .full = order.full(),
          .done_bytes = order.bytes_done(),
          .rate = order.rate(),
          .lease_holder = replica_id};
}

}  // namespace

Result<std::unique_ptr<Source>> Backups::open_snapshot(const v1::BackupOrder& order) {
  const std::string backing_digest = replica_.catalog().volume.backing.digest;
  auto source = replica_.reader.open_snapshot_by_id(order.snapshot_id(), {.backing_digest = backing_digest});
  // Another replica may do, so it is not the backup's own failure.
  if (!source) return Error{ErrorCode::kUnavailable, source.error().message()};
  return source;
}

// The backup's name is in `earlier`. An older replica ignores `heal`, and stores nothing without a name.
Result<void> Backups::heal(const v1::BackupOrder& order,
                           const std::function<void(const v1::BackupReport&)>& report,
                           const std::stop_token& stop) {
  const auto source = TRY(open_snapshot(order));
  const Repository repository = TRY(Repository::open(order.backup().target(), kStoreTimeout, stop));
  const BackupName name{order.backup().volume(), order.earlier()};
  // A chunk that came after the backup's deletion would stay for good.
  const auto lease =
      TRY(StoreLease::take(repository.store(), name.volume, LeaseKind::kBackup, random_uuid(), {}, stop));
  const Manifest manifest = TRY(repository.read_manifest(name, stop, order.backup().checksum()));
  v1::BackupReport status;
  const auto on_progress = [&](const DamageTally& tally) {
    status.set_checked_chunks(tally.checked);
    status.set_damaged_chunks(tally.damaged);
    status.set_healed_chunks(tally.healed);
    report(status);
  };
  const Result<DamageTally> tally = heal_backup(repository, manifest, *source, on_progress, lease->token());
  if (!tally) return lease->explain(tally.error());
  log_info("healed {} of the {} damaged chunks of {}", tally->healed, tally->damaged, name.text());
  status.set_checksum(manifest.checksum);
  report(status);
  return tally->healed == tally->damaged ? Result<void>{} : Error{ErrorCode::kCorrupt, tally->first_damage};
}

Result<void> Backups::run(const v1::BackupOrder& order,
                          const std::function<void(const v1::BackupReport&)>& report,
                          const std::stop_token& stop) {
  const auto work = [&](Job& /*job*/, const std::stop_token& until) {
    return order.heal() ? heal(order, report, until) : back_up(order, report, until);
  };
  // A repair has a lease of its own, and may run beside a backup.
  return order.heal() ? JobSlot{"backup", replica_.signals().changes}.run(stop, work) : jobs_.run(stop, work);
}

Result<void> Backups::back_up(const v1::BackupOrder& order,
                              const std::function<void(const v1::BackupReport&)>& report,
                              const std::stop_token& stop) {
  const auto source = TRY(open_snapshot(order));
  const Repository repository = TRY(Repository::open(order.backup().target(), kStoreTimeout, stop));
  const Checksummer::Pause pause{checksummer_};

  ReplicaCounters::Transfer counted{counters_, "backup"};
  v1::BackupReport status;
  const Clock::time_point start = monotonic_now();
  const auto on_progress = [&, due = start](const BackupTally& tally) mutable {
    counted.add({tally.read_bytes - status.read_bytes(), tally.uploaded_bytes - status.uploaded_bytes()});
    status.set_bytes_done(tally.progress.done);
    status.set_bytes_total(tally.progress.total);
    status.set_read_bytes(tally.read_bytes);
    status.set_uploaded_bytes(tally.uploaded_bytes);
    if (monotonic_now() < due) return;
    report(status);
    due = monotonic_now() + kReportInterval;
  };
  BackupPlan plan = plan_for(order, replica_.catalog().volume.replica_id);
  plan.on_source_error = [this](const Error& error) { std::ignore = replica_.noting_damage<void>(error); };
  const Result<Manifest> manifest = write_backup(repository, *source, std::move(plan), on_progress, stop);
  if (manifest) {
    counted.complete(manifest->data_bytes);
    status.set_bytes_total(manifest->data_bytes);
    status.set_checksum(manifest->checksum);
    log_info("stored {} in {:.2f} s: {} read, {} uploaded", manifest->name.text(),
             to_seconds(monotonic_now() - start), format_size(status.read_bytes()),
             format_size(status.uploaded_bytes()));
  }
  report(status);
  return manifest ? Result<void>{} : manifest.error();
}

}  // namespace drover
