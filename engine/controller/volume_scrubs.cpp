#include "engine/controller/volume_scrubs.h"

#include <algorithm>

#include "engine/controller/replica_rebuild.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/transfer/pause_point.h"

namespace drover {
namespace {

void ignore_range(std::uint64_t /*offset*/, Progress /*progress*/,
                  const v1::ScrubReportByReplica& /*reports*/) {}

bool has_repaired_any(const v1::ScrubReportByReplica& reports) {
  return std::ranges::any_of(reports.replicas(),
                             [](const auto& each) { return each.second.repaired_blocks() > 0; });
}

}  // namespace

// A merge stops at a damaged block.
void VolumeScrubs::resume_failed_purge() {
  const Result<v1::StatusByReplica> purges = snapshots_.purge_status();
  const auto has_failed = [](const auto& each) { return each.second.state() == kJobFailed; };
  if (purges && std::ranges::any_of(purges->replicas(), has_failed)) log_if_failed(snapshots_.purge());
}

Result<v1::ScrubReportByReplica> VolumeScrubs::scrub_all(std::uint64_t from,
                                                         const ScrubPass::Observer& on_range,
                                                         const std::stop_token& stop) {
  const std::uint64_t earlier_losses = volume_.damage.mark();
  v1::ScrubReportByReplica reports = TRY(ScrubPass{volume_, rebuilds_, nullptr, stop}.run(from, on_range));
  TRY(checks_.compare_snapshots(reports, stop));
  if (from == 0) volume_.damage.forget_losses_before(earlier_losses);
  if (has_repaired_any(reports)) resume_failed_purge();
  return reports;
}

Result<v1::ScrubReportByReplica> VolumeScrubs::run(const std::stop_token& stop) {
  return scrub_all(0, ignore_range, stop);
}

Result<v1::ScrubReport> VolumeScrubs::scrub_member(const Link& member, const std::stop_token& stop) {
  v1::ScrubReportByReplica reports = TRY(ScrubPass{volume_, rebuilds_, member, stop}.run(0, ignore_range));
  if (has_repaired_any(reports)) resume_failed_purge();
  return (*reports.mutable_replicas())[member->url()];
}

Result<void> VolumeScrubs::carry_out(const v1::ScrubOrder& order, Job& job, const std::stop_token& stop) {
  const auto on_range = [&](std::uint64_t offset, Progress progress,
                            const v1::ScrubReportByReplica& reports) {
    MutexLock lock{mutex_};
    if (offset != 0) progress_.set_offset(offset);
    progress_.clear_damaged_blocks();
    progress_.clear_repaired_blocks();
    for (const auto& [url, report] : reports.replicas()) {
      progress_.set_damaged_blocks(progress_.damaged_blocks() + report.damaged_blocks());
      progress_.set_repaired_blocks(progress_.repaired_blocks() + report.repaired_blocks());
    }
    lock.unlock();
    job.report(progress);
    log_if_failed(pause_point("scrub", offset, stop));
  };
  const v1::ScrubReportByReplica reports = TRY(scrub_all(order.from(), on_range, stop));
  {
    const MutexLock lock{mutex_};
    progress_.set_reached_end(true);
  }
  // A replica that has been dropped meanwhile is rebuilt, or goes.
  for (const auto active = TRY(volume_.healthy_set()); const Link& member : active->members) {
    const auto report = reports.replicas().find(member->url());
    if (report != reports.replicas().end() && !report->second.error().empty())
      return Error{ErrorCode::kCorrupt, report->second.error()};
  }
  return {};
}

Result<void> VolumeScrubs::start(const v1::ScrubOrder& order) {
  if (order.id().empty() || order.from() % kBlockBytes != 0 || order.from() > kMaxContentBytes)
    return fail(ErrorCode::kInvalid, "a scrub needs an id, and begins at a block");
  TRY(volume_.healthy_set());
  const MutexLock starting{start_mutex_};
  if (progress().id() == order.id()) return {};
  if (volume_.closing().stop_requested()) return cancelled();
  MutexLock lock{mutex_};
  const std::shared_ptr<Job> earlier = job_;
  lock.unlock();
  if (earlier) earlier->cancel();
  lock.lock();
  progress_.Clear();
  progress_.set_id(order.id());
  progress_.set_offset(order.from());
  job_ =
      std::make_shared<Job>("scrub", volume_.changes, std::bind_front(&VolumeScrubs::carry_out, this, order));
  return {};
}

v1::ScrubProgress VolumeScrubs::progress() {
  const MutexLock lock{mutex_};
  v1::ScrubProgress progress = progress_;
  if (!job_) return progress;
  *progress.mutable_status() = describe_job(job_->status());
  return progress;
}

void VolumeScrubs::end_job() {
  const MutexLock starting{start_mutex_};
  MutexLock lock{mutex_};
  const std::shared_ptr<Job> job = job_;
  lock.unlock();
  if (job) job->cancel();
}

}  // namespace drover
