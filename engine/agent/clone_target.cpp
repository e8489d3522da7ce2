#include "engine/agent/clone_target.h"

#include "engine/agent/clone_source.h"
#include "engine/agent/instant_clone.h"
#include "engine/agent/restore.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Nothing if the snapshot has to be sent after all.
std::optional<Result<void>> take_by_reflinks(Replica& replica, const v1::SnapshotCloneRequest& request,
                                             const CloneSource& source, IncomingSink& sink,
                                             const ProgressHandler& on_progress,
                                             const std::stop_token& stop) {
  const Result<HostPort> address = parse_host_port(request.from_address());
  if (!address || source.snapshot_id.empty() || source.rate != 0 ||
      request.spec().export_backing_image_if_exist() || !replica.may_have_reflinks())
    return std::nullopt;
  v1::LayersLinkRequest chain;
  chain.set_snapshot_id(source.snapshot_id);
  Result<void> taken = replica.clone_by_reflinks(
      source.plan, linker_for(ReplicaClient{*address}.until(stop), chain), sink, on_progress, stop);
  log_info("{}", taken ? "the clone shares its source's blocks" : "no reflinks: " + taken.error().message());
  // A failure while installing is not one that sending would mend.
  if (taken || !replica.check_sound() || !replica.catalog().volume.clone.incomplete) return taken;
  return std::nullopt;
}

}  // namespace

Result<void> CloneTarget::run(const v1::SnapshotCloneRequest& request, const std::stop_token& stop) {
  const char* kind = request.spec().has_backup() ? "restore" : "clone";
  const LogScope scope{{.job = kind}};
  const MutexLock one_at_a_time{running_};
  MutexLock lock{mutex_};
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
    const MutexLock reporting{mutex_};
    progress_ = {std::max(progress.done, progress_.done), progress.total};
  };
  ReplicaCounters::Run counted{counters_, kind};
  Result<void> outcome;
  if (source.backup) {
    outcome = restore_into(*sink, *source.backup, source.rate, on_progress, counted.handler(), until.token());
  } else if (auto taken = take_by_reflinks(replica_, request, source, *sink, on_progress, until.token())) {
    outcome = std::move(*taken);
  } else {
    outcome = pull(
        std::move(listener), *sink, source.run_export,
        {request.to_host(), on_progress, source.is_longhorn, source.rate, source.helpers, counted.handler()},
        until.token());
  }
  sink.reset();
  outcome ? counted.complete(status().bytes_total()) : replica_.fail_clone(outcome.error());
  log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());
  return std::move(outcome).while_doing(action);
}

Result<void> CloneTarget::cancel() {
  MutexLock lock{mutex_};
  cancel_.request_stop();
  lock.unlock();
  const MutexLock ended{running_};
  lock.lock();
  cancel_ = {};
  lock.unlock();
  return replica_.abandon_clone();
}

v1::JobStatus CloneTarget::status() {
  const CloneRecord record = replica_.catalog().volume.clone;
  const MutexLock lock{mutex_};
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
