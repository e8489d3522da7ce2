#include "engine/agent/backups.h"

#include "engine/backup/backup_writer.h"
#include "sparse/base/log.h"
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

Result<void> Backups::run(const v1::BackupOrder& order,
                          const std::function<void(const v1::BackupReport&)>& report,
                          const std::stop_token& stop) {
  const LogScope scope{{.job = "backup"}};
  std::unique_lock one_at_a_time{running_, std::defer_lock};
  while (!one_at_a_time.try_lock_for(kReportInterval)) {
    if (stop.stop_requested()) return cancelled();
  }
  const VolumeRecord volume = host_.replica().catalog().volume;
  // Another replica may do, so it is not the backup's own failure.
  const auto source =
      host_.replica().open_snapshot_by_id(order.snapshot_id(), {.backing_digest = volume.backing.digest});
  if (!source) return Error{ErrorCode::kUnavailable, source.error().message()};
  const Repository repository = TRY(Repository::open(order.backup().target(), kStorePatience, stop));
  const Checksummer::Pause pause{checksummer_};

  ReplicaCounters::Run counted{counters_, "backup"};
  v1::BackupReport news;
  const Clock::time_point start = Clock::now();
  const auto on_progress = [&, due = start](const BackupTally& tally) mutable {
    counted.add({tally.read_bytes - news.read_bytes(), tally.uploaded_bytes - news.uploaded_bytes()});
    news.set_bytes_done(tally.progress.done);
    news.set_bytes_total(tally.progress.total);
    news.set_read_bytes(tally.read_bytes);
    news.set_uploaded_bytes(tally.uploaded_bytes);
    if (Clock::now() < due) return;
    report(news);
    due = Clock::now() + kReportInterval;
  };
  BackupPlan plan = plan_for(order, volume.replica_id);
  plan.on_source_error = [this](const Error& error) { std::ignore = host_.noting_damage<void>(error); };
  const Result<Manifest> manifest = write_backup(repository, **source, std::move(plan), on_progress, stop);
  if (manifest) {
    counted.complete(manifest->data_bytes);
    news.set_bytes_total(manifest->data_bytes);
    news.set_checksum(manifest->checksum);
    log_info("stored {} in {:.2f} s: {} read, {} uploaded", manifest->name.text(),
             to_seconds(Clock::now() - start), format_size(news.read_bytes()),
             format_size(news.uploaded_bytes()));
  }
  report(news);
  return manifest ? Result<void>{} : manifest.error();
}

}  // namespace drover
