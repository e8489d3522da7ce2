#include "engine/jobs/clone_target.h"

#include "engine/jobs/clone_source.h"
#include "engine/jobs/instant_clone.h"
#include "engine/jobs/restore.h"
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
      request.spec().export_backing_image_if_exist() || !replica.clone.may_have_reflinks())
    return std::nullopt;
  v1::LayersLinkRequest chain;
  chain.set_snapshot_id(source.snapshot_id);
  Result<void> taken = replica.clone.fill_by_reflinks(
      source.plan, linker_for(ReplicaClient{*address}.until(stop), chain), sink, on_progress, stop);
  log_info("{}", taken ? "the clone shares its source's blocks" : "no reflinks: " + taken.error().message());
  // A failure while installing is not one that sending would mend.
  if (taken || !replica.check_sound() || !replica.catalog().volume.clone.incomplete) return taken;
  return std::nullopt;
}

}  // namespace

Result<void> CloneTarget::run(const v1::SnapshotCloneRequest& request, const std::stop_token& stop) {
  const CloneRecord earlier = replica_.catalog().volume.clone;
  const bool resumes = earlier.incomplete && earlier.snapshot == request.spec().snapshot_name();
  return jobs_.run(stop, std::bind_front(&CloneTarget::clone, this, std::cref(request), resumes));
}

Result<void> CloneTarget::clone(const v1::SnapshotCloneRequest& request, bool resumes, Job& job,
                                const std::stop_token& stop) {
  const char* kind = request.spec().has_backup() ? "restore" : "clone";
  const LogScope scope{{.job = kind}};
  const VolumeRecord before = replica_.catalog().volume;
  const CloneSource source = TRY(consult_source(request, before.backing, stop));
  const std::string action =
      fmt::format("clone snapshot {} from {}", quote(source.plan.snapshot.name), source.plan.snapshot.source);
  if (request.spec().mode() != v1::CloneSpec::FULL_COPY)
    return clone_at_once(replica_, request, source, stop).while_doing(action);
  Listener listener = TRY(listen_for_transfer(address_));
  auto sink = TRY(replica_.clone.begin(source.plan));
  if (!resumes) job.reset_progress();
  log_info("{}: started", action);
  const ProgressHandler on_progress = job.progress_handler();
  ReplicaCounters::Transfer counted{counters_, kind};
  Result<void> outcome;
  if (source.backup) {
    outcome = restore_into(*sink, *source.backup, source.rate, on_progress, counted.handler(), stop);
  } else if (auto taken = take_by_reflinks(replica_, request, source, *sink, on_progress, stop)) {
    outcome = std::move(*taken);
  } else {
    outcome = pull(
        std::move(listener), *sink, source.run_export,
        {request.to_host(), on_progress, source.is_longhorn, source.rate, source.helpers, counted.handler()},
        stop);
  }
  sink.reset();
  outcome ? counted.complete(status().bytes_total()) : replica_.clone.record_failure(outcome.error());
  log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());
  return std::move(outcome).while_doing(action);
}

Result<void> CloneTarget::cancel() {
  Result<void> abandoned;
  jobs_.cancel([&] { abandoned = replica_.clone.abandon(); });
  return abandoned;
}

v1::JobStatus CloneTarget::status() {
  const CloneRecord record = replica_.catalog().volume.clone;
  Job::Status status{.progress = jobs_.progress()};
  if (record.state == CloneState::kComplete) status.outcome.emplace();
  if (record.state == CloneState::kError) status.outcome = Error{ErrorCode::kIo, record.error};
  v1::JobStatus described = describe_job(status);
  described.set_state(name_of(record.state));
  described.set_from_replica_address(record.from_address);
  described.set_snapshot_name(record.snapshot);
  return described;
}

}  // namespace drover
