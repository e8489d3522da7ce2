#include "engine/controller/rebuilds.h"

#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {

// One at a time, so that the stale replicas are not all taken apart at once.
Result<void> Rebuilds::run_in_turn(ReplicaRebuild& rebuild, Job& job, const std::stop_token& stop) {
  const Activities::Token token = TRY(volume_.activities.enter(Activity::kRebuild));
  MutexLock lock{mutex_};
  if (is_rebuilding_) job.set_waiting_for("its turn");
  if (!turn_ended_.wait(lock, stop, [this]() REQUIRES(mutex_) { return !is_rebuilding_; }))
    return cancelled();
  is_rebuilding_ = true;
  lock.unlock();
  job.set_waiting_for("");
  Result<void> outcome = rebuild.run(job, stop);
  lock.lock();
  is_rebuilding_ = false;
  turn_ended_.notify_all();
  return outcome;
}

void Rebuilds::end_jobs() {
  MutexLock lock{mutex_};
  const auto jobs = jobs_;
  lock.unlock();
  for (const auto& [url, job] : jobs) job->request_stop();
  for (const auto& [url, job] : jobs) job->cancel();
}

std::shared_ptr<Job> Rebuilds::start(const HostPort& address, const v1::ReplicaAddRequest& request) {
  const MutexLock lock{mutex_};
  if (volume_.closing().stop_requested()) return nullptr;
  std::shared_ptr<Job>& job = jobs_[replica_url(address)];
  if (job && job->is_running()) return job;
  const bool was_listed = volume_.replicas.is_listed(address);
  volume_.replicas.notify(membership::ExpectRebuild{address});
  job = std::make_shared<Job>(
      "rebuild", volume_.changes,
      [this, address, request, was_listed](Job& self, const std::stop_token& stop) {
        const std::string action = "rebuild " + replica_url(address);
        log_info("{}: started", action);
        ReplicaRebuild rebuild{volume_, snapshots_, address, request};
        Result<void> outcome = run_in_turn(rebuild, self, stop);
        if (!outcome && stop.stop_requested()) outcome = cancelled();
        log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());
        if (!outcome && (was_listed || rebuild.has_begun())) {
          volume_.replicas.notify(membership::RebuildFailed{address, outcome.error().message()});
        } else if (!outcome) {
          volume_.replicas.notify(membership::Forget{address});
        }
        return std::move(outcome).while_doing(action);
      });
  return job;
}

std::shared_ptr<Job> Rebuilds::rebuild_of(const HostPort& address) {
  const MutexLock lock{mutex_};
  const auto found = jobs_.find(replica_url(address));
  return found == jobs_.end() ? nullptr : found->second;
}

Result<void> Rebuilds::add_replica(const v1::ReplicaAddRequest& request, const std::stop_token& stop) {
  TRY(check_rate(request.rate()));
  const HostPort address = volume_.replicas.as_listed(TRY(parse_host_port(request.address())));
  if (volume_.replicas.listed().size() >= kMaxReplicas && !volume_.replicas.is_listed(address)) {
    return fail(ErrorCode::kRefused, "a volume has at most {} replicas", kMaxReplicas);
  }
  // The loss of a replica that has just been restarted may not have been noticed yet.
  if (const Link member = member_at(*TRY(volume_.healthy_set()), address)) {
    if (const auto alive = member->explain(member->device().run({BlockOperation::kFlush})); !alive)
      std::ignore = volume_.replicas.drop(member, alive.error());
  }
  const bool is_member = member_at(*TRY(volume_.healthy_set()), address) != nullptr;
  const std::shared_ptr<Job> job = is_member ? rebuild_of(address) : start(address, request);
  if (is_member && !(job && job->is_running())) return {};
  return job ? job->wait(stop) : cancelled();
}

Result<void> Rebuilds::rebuild_member(const Link& member, const Error& damage, const std::stop_token& stop) {
  v1::ReplicaAddRequest request;
  request.set_address(member->url());
  Result<void> rebuilt = volume_.replicas.drop(member, damage);
  if (rebuilt) rebuilt = add_replica(request, stop);
  return std::move(rebuilt).while_doing(damage.message());
}

Result<void> Rebuilds::cancel(const v1::ReplicaAddress& replica) {
  const std::shared_ptr<Job> job =
      rebuild_of(volume_.replicas.as_listed(TRY(parse_host_port(replica.address()))));
  if (!job) return fail(ErrorCode::kNotFound, "{} has had no rebuild", replica.address());
  job->cancel();
  return job->wait() ? fail(ErrorCode::kRefused, "the rebuild has completed") : Result<void>{};
}

Result<void> Rebuilds::remove_replica(const v1::ReplicaAddress& replica) {
  const HostPort address = volume_.replicas.as_listed(TRY(parse_host_port(replica.address())));
  if (!volume_.replicas.is_listed(address)) {
    return fail(ErrorCode::kNotFound, "the volume has no replica {}", replica_url(address));
  }
  if (const std::shared_ptr<Job> job = rebuild_of(address)) job->cancel();
  MutexLock lock{volume_.change_mutex};
  TRY(volume_.heal());
  const auto active = volume_.replicas.active();
  if (const Link member = member_at(*active, address)) {
    // The others must have shown that they are alive, and hold everything durably.
    TRY(volume_.mirror.run({BlockOperation::kFlush}));
    if (volume_.replicas.active()->members == std::vector{member}) {
      return fail(ErrorCode::kRefused, "{} is the volume's last healthy replica", member->url());
    }
    TRY(volume_.replicas.drop(member, {ErrorCode::kCancelled, "it was removed"}));
  }
  volume_.replicas.notify(membership::Forget{address});
  lock.unlock();
  // Healing may have started another.
  if (const std::shared_ptr<Job> job = rebuild_of(address)) job->cancel();
  return {};
}

Result<v1::VolumeInfo> Rebuilds::list_replicas() {
  const auto chains = on_each(volume_.replicas.active()->writers(), std::mem_fn(&ReplicaLink::info));
  v1::VolumeInfo volume = TRY(volume_.describe());
  for (v1::ReplicaState& state : *volume.mutable_replicas()) {
    for (const auto& [link, info] : chains) {
      if (!info || link->url() != state.address()) continue;
      for (const v1::LayerInfo* layer : live_chain(*info)) state.add_chain(layer->file_name());
    }
  }
  return volume;
}

Result<v1::StatusByReplica> Rebuilds::status() {
  v1::StatusByReplica statuses;
  for (const ListedReplica& state : volume_.replicas.listed()) {
    const std::shared_ptr<Job> job = rebuild_of(state.address);
    if (!job) continue;
    if (const Link target = volume_.replicas.active()->rebuilding;
        target && target->address() == state.address) {
      if (const auto far = target->client().rebuild_status(target->attachment()))
        job->report({far->bytes_done(), far->bytes_total()});
    }
    const Job::Status status = job->status();
    v1::JobStatus& described = (*statuses.mutable_replicas())[replica_url(state.address)] =
        describe_job(status);
    described.set_from_replica_address(status.detail);
  }
  return statuses;
}

}  // namespace drover
