#include "engine/agent/clone_target.h"

#include "engine/agent/clone_source.h"
#include "engine/agent/instant_clone.h"
#include "engine/agent/restore.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {

Result<void> CloneTarget::run(const v1::SnapshotCloneRequest& request, const std::stop_token& stop) {
  const std::scoped_lock one_at_a_time{running_};
  std::unique_lock lock{mutex_};
  const NestedStop until{stop, cancel_.get_token()};
  lock.unlock();

  const VolumeRecord before = replica_.catalog().volume;
  const CloneSource source = TRY(consult_source(request, before.backing, until.token()));
  const std::string action =
      fmt::format("clone snapshot {} from {}", quote(source.plan.snapshot.name), source.plan.snapshot.source);
  if (request.spec().mode() != v1::CloneSpec::FULL_COPY)
    return clone_at_once(replica_, request, source, until.token()).while_doing(action);
  Listener listener = TRY(listen_for_transfer(address_));
  auto sink = TRY(replica_.begin_clone(source.plan));
  lock.lock();
  if (!before.clone.incomplete || before.clone.snapshot != source.plan.snapshot.name) progress_ = {};
  lock.unlock();

  log_info("{}: started", action);
  const auto on_progress = [this](Progress progress) {
    const std::scoped_lock reporting{mutex_};
    progress_ = {std::max(progress.done, progress_.done), progress.total};
  };
  Result<void> outcome =
      source.backup ? restore_into(*sink, *source.backup, source.rate, on_progress, until.token())
                    : pull(std::move(listener), *sink, source.run_export,
                           {request.to_host(), on_progress, source.is_longhorn, source.rate}, until.token());
  sink.reset();
  if (!outcome) replica_.fail_clone(outcome.error());
  log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());
  return std::move(outcome).while_doing(action);
}

Result<void> CloneTarget::cancel() {
  std::unique_lock lock{mutex_};
  cancel_.request_stop();
  lock.unlock();
  const std::scoped_lock ended{running_};
  lock.lock();
  cancel_ = {};
  lock.unlock();
  return replica_.abandon_clone();
}

v1::JobStatus CloneTarget::status() {
  const CloneRecord record = replica_.catalog().volume.clone;
  const std::scoped_lock lock{mutex_};
  Job::Status status{.progress = progress_};
  if (record.state == CloneState::kComplete) status.outcome.emplace();
  if (record.state == CloneState::kError) status.outcome = Error{ErrorCode::kIo, record.error};
  v1::JobStatus described = describe_job(status);
  described.set_state(name_of(record.state));
  described.set_from_replica_address(record.from_address);
  described.set_snapshot_name(record.snapshot);
  return described;
}

}  // namespace drover
