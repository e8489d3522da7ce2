#include "engine/jobs/purger.h"

#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"

namespace drover {

Purger::Purger(Replica& replica, Checksummer& checksummer, ReplicaCounters& counters)
    : replica_{replica}, checksummer_{checksummer}, counters_{counters} {
  if (replica.catalog().volume.purging) start();
}

void Purger::start() {
  const MutexLock lock{mutex_};
  wind_up_ = {};
  jobs_.start(std::bind_front(&Purger::purge, this, wind_up_.get_token()));
}

Result<void> Purger::purge(const std::stop_token& wind_up, Job& job, const std::stop_token& stop) {
  ReplicaCounters::Transfer counted{counters_, "flatten"};
  const auto on_wait = [&job](const std::string& layer) {
    job.set_waiting_for(layer.empty() ? "" : "the readers of " + layer);
  };
  const auto on_flatten = [this, &counted](Progress progress) {
    to_flatten_ = progress.total;
    const std::uint64_t done = std::min(progress.done, progress.total);
    if (const std::uint64_t before = flattened_.exchange(done); done > before) counted.add({done - before});
    replica_.signals().changes.notify();
  };
  on_flatten({});
  Result<void> outcome = replica_.noting_damage(
      purge_replica(replica_.layers, stop, {job.progress_handler(), on_wait, wind_up, on_flatten}));
  if (!stop.stop_requested() && !wind_up.stop_requested()) log_if_failed(outcome);
  checksummer_.wake();
  return outcome;
}

void Purger::stop() {
  const MutexLock lock{mutex_};
  const std::shared_ptr<Job> job = jobs_.running();
  if (!job) return;
  jobs_.forget(job);
  job->cancel();
}

Result<void> Purger::wind_up(const std::stop_token& stop) {
  MutexLock lock{mutex_};
  const std::shared_ptr<Job> job = jobs_.running();
  wind_up_.request_stop();
  lock.unlock();
  if (!job) return {};
  std::ignore = job->wait(stop);
  if (job->is_running()) return cancelled();
  jobs_.forget(job);  // It has not failed.
  return {};
}

v1::JobStatus Purger::status() {
  const MutexLock lock{mutex_};  // Or it might see the job that a restart has just cancelled.
  const std::shared_ptr<Job> job = jobs_.latest();
  return job ? describe_job(job->status()) : v1::JobStatus{};
}

}  // namespace drover
