#include "engine/agent/sync_agent.h"

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/protocol/sync_content.h"

namespace drover {

Result<void> SyncAgent::export_volume(const v1::VolumeExportRequest& request,
                                      const std::stop_token& stop) const {
  TRY(host_.check_id(request.replica_id()));
  const v1::ExportSpec& spec = request.spec();
  const HostPort receiver = TRY(parse_host_port(spec.receiver_address()));
  const Backing backing = spec.export_backing_image_if_exist() ? Backing::kTakeIn : Backing::kLeaveOut;
  const auto source = TRY(host_.replica().open_snapshot(spec.snapshot_name(), backing));
  const Clock::time_point start = Clock::now();
  const auto sent = sync_content(*source, receiver, {.token = spec.token(), .rate = spec.rate()}, stop);
  if (!sent) {
    log_warning("export snapshot {}: {}", quote(spec.snapshot_name()), sent.error().message());
    return sent.error();
  }
  log_info("exported snapshot {} to {} in {:.2f} s: {} of data, {} on the wire, {} already there",
           quote(spec.snapshot_name()), receiver.text(), to_seconds(Clock::now() - start),
           format_size(sent->data_bytes), format_size(sent->wire_bytes), format_size(sent->same_bytes));
  return {};
}

Result<void> SyncAgent::clone(const v1::SnapshotCloneRequest& request, const std::stop_token& stop) {
  CloneSource source = TRY(consult_source(request, host_.replica().catalog().volume.backing, stop));
  std::shared_ptr<CloneJob> job;
  TRY(host_.as_attached(request.attachment(), [&]() -> Result<void> {
    job = TRY(start_or_join(std::move(source), request.to_host()));
    return {};
  }));
  return job->wait(stop);
}

Result<std::shared_ptr<CloneJob>> SyncAgent::start_or_join(CloneSource source, const std::string& own_host) {
  const std::scoped_lock lock{mutex_};
  const CloneRecord latest = host_.replica().catalog().volume.clone;
  if (job_ && latest.state == CloneState::kInProgress) {
    if (latest.snapshot == source.plan.snapshot.name && latest.from_address == source.plan.from_address)
      return job_;
    return fail(ErrorCode::kRefused, "a clone of snapshot {} from {} is already in progress",
                quote(latest.snapshot), latest.from_address);
  }
  Listener listener = TRY(listen_for_transfer());
  auto sink = TRY(host_.replica().begin_clone(source.plan));
  job_ = std::make_shared<CloneJob>(
      host_.replica(), CloneJob::Parts{std::move(source), std::move(sink), std::move(listener), own_host});
  return job_;
}

Result<Listener> SyncAgent::listen_for_transfer() const {
  for (int offset = kFirstReceiverPortOffset;; ++offset) {
    auto listener = Listener::on_tcp(address_.with_port_offset(offset));
    if (listener || offset == kLastReplicaPortOffset) return listener;
  }
}

Result<v1::CloneStatus> SyncAgent::clone_status(const v1::SnapshotCloneStatusRequest& request) {
  TRY(host_.check_id(request.replica_id()));
  const std::scoped_lock lock{mutex_};
  const CloneRecord record = host_.replica().catalog().volume.clone;
  const Progress progress = job_ ? job_->progress() : Progress{};
  const bool complete = record.state == CloneState::kComplete;
  v1::CloneStatus status;
  status.set_state(name_of(record.state));
  status.set_error(printable(record.error));
  status.set_progress(complete ? 100 : progress.percent());
  status.set_from_replica_address(record.from_address);
  status.set_snapshot_name(record.snapshot);
  status.set_bytes_done(complete ? progress.total : std::min(progress.done, progress.total));
  status.set_bytes_total(progress.total);
  return status;
}

Result<void> SyncAgent::cancel_clone(const v1::SnapshotCloneCancelRequest& request) {
  return host_.as_attached(request.attachment(), [this]() -> Result<void> {
    const std::scoped_lock lock{mutex_};
    if (job_ && !job_->has_ended()) {
      job_->cancel();
      if (job_->wait({}))
        return fail(ErrorCode::kRefused, "the clone completed before it could be cancelled");
    }
    return host_.replica().abandon_clone();
  });
}

}  // namespace drover
