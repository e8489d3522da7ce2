#include "engine/controller/controller.h"

#include "engine/rpc/job_status.h"

namespace drover {

Controller::Controller(ControllerOptions options)
    : volume{std::move(options), [this](const HostPort& stale) { rebuilds.start(stale, {}); }} {}

Result<std::unique_ptr<Controller>> Controller::start(const ControllerOptions& options,
                                                      const std::stop_token& stop) {
  auto controller = std::make_unique<Controller>(options);
  TRY(controller->volume.start(stop));
  controller->monitor_.emplace(controller->volume, controller->scrubs);
  controller->checkpoint_timer_.emplace(controller->volume);
  return controller;
}

void Controller::end_jobs() {
  checkpoint_timer_.reset();
  monitor_.reset();
  scrubs.end_job();
  clones.end_job();
  rebuilds.end_jobs();
}

void Controller::abandon() {
  volume.begin_closing();
  volume.replicas.abandon(fail(ErrorCode::kUnavailable, "the controller has stopped"));
  end_jobs();
}

Result<void> Controller::close() {
  volume.begin_closing();
  // A clone that is cut short may yet end on some replicas and not on others.
  const bool was_cloning = volume.activities.has(Activity::kClone);
  end_jobs();
  const MutexLock lock{volume.change_mutex};
  return was_cloning || !volume.replicas.active()->health ? Result<void>{} : volume.mark_clean_if_idle();
}

Result<v1::VolumeReport> Controller::report() {
  v1::VolumeReport report;
  // Before the modes, so that a rebuild which has ended is never seen with its replica still WO.
  *report.mutable_rebuilds() = TRY(rebuilds.status());
  // Before the damage and the repairs, so that those are no older than a scrub that is seen to have ended.
  *report.mutable_scrub() = scrubs.progress();
  *report.mutable_info() = TRY(volume.describe());
  volume.damage.describe(report);
  if (!report.info().fault().empty()) return report;
  const bool was_cloning = volume.activities.has(Activity::kClone);
  *report.mutable_clones() = TRY(clones.status());
  report.set_cloning(was_cloning || volume.activities.has(Activity::kClone));
  *report.mutable_layers() = TRY(volume.member_info()).layers();
  for (const v1::StatusByReplica purges = TRY(snapshots.purge_status());
       const auto& [url, status] : purges.replicas())
    report.set_purging(report.purging() || status.state() == kJobInProgress);
  // Last, so that they are no older than the clone and the purge that are seen to have ended.
  *report.mutable_dependencies() = TRY(flattening.dependencies());
  const std::vector<Link> links = volume.replicas.active()->writers();
  for (const auto& [link, counters] :
       on_each(links, [](const ReplicaLink& each) { return each.client().counters(); })) {
    if (counters) *report.add_counters() = *counters;
  }
  return report;
}

}  // namespace drover
