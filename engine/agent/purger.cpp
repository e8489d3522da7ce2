#include "engine/agent/purger.h"

#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"

namespace drover {

Purger::Purger(Replica& replica, Checksummer& checksummer, ReplicaCounters& counters)
    : replica_{replica}, checksummer_{checksummer}, counters_{counters} {
  if (replica.catalog().volume.purging) start();
}

void Purger::start() {
  const MutexLock lock{mutex_};
  if (job_) job_->cancel();
  wind_up_ = {};
  job_ = std::make_shared<Job>([this, wind_up = wind_up_.get_token()](Job& job, const std::stop_token& stop) {
    const LogScope scope{{.job = "purge"}};
    ReplicaCounters::Run counted{counters_, "flatten"};
    const auto on_wait = [&job](const std::string& layer) {
      job.note(layer.empty() ? "" : "the readers of " + layer);
    };
    const auto on_flatten = [this, &counted](Progress progress) {
      to_flatten_ = progress.total;
      const std::uint64_t done = std::min(progress.done, progress.total);
      if (const std::uint64_t before = flattened_.exchange(done); done > before) counted.add({done - before});
    };
    on_flatten({});
    Result<void> outcome = replica_.purge(stop, {job.progress_handler(), on_wait, wind_up, on_flatten});
    if (!stop.stop_requested() && !wind_up.stop_requested()) log_if_failed(outcome);
    checksummer_.wake();
    return outcome;
  });
}

void Purger::stop() {
  const MutexLock lock{mutex_};
  if (job_ && job_->is_running()) std::exchange(job_, nullptr)->cancel();
}

Result<void> Purger::wind_up(const std::stop_token& stop) {
  MutexLock lock{mutex_};
  const std::shared_ptr<Job> job = job_;
  wind_up_.request_stop();
  lock.unlock();
  if (!job || !job->is_running()) return {};
  std::ignore = job->wait(stop);
  if (job->is_running()) return cancelled();
  lock.lock();
  if (job_ == job) job_.reset();  // It has not failed.
  return {};
}

v1::JobStatus Purger::status() {
  const MutexLock lock{mutex_};
  if (!job_) return {};
  const Job::Status status = job_->status();
  v1::JobStatus described = describe_job(status);
  described.set_waiting_for(status.note);
  return described;
}

}  // namespace drover
