#include "engine/controller/controller.h"

#include "engine/rpc/controller_client.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kWatchInterval = std::chrono::milliseconds{250};

Result<void> choose_source(const v1::VolumeCloneRequest& request, v1::SnapshotCloneRequest& order,
                           const std::stop_token& stop) {
  if (request.has_from_longhorn_replica()) {
    order.set_from_address(request.from_longhorn_replica());
    order.set_from_longhorn(true);
    return {};
  }
  const HostPort address = TRY(parse_host_port(request.from_controller_address()));
  const v1::VolumeInfo source = TRY(ControllerClient{address, stop}.get().while_doing("ask the source"));
  if (!request.from_volume_name().empty() && request.from_volume_name() != source.name()) {
    return fail(ErrorCode::kRefused, "the controller at {} serves the volume {}, not {}", address.text(),
                quote(source.name()), quote(request.from_volume_name()));
  }
  const auto healthy = std::ranges::find(source.replicas(), v1::ReplicaState::RW, &v1::ReplicaState::mode);
  if (healthy == source.replicas().end()) {
    return fail(ErrorCode::kUnavailable, "the source volume {} has no healthy (RW) replica",
                quote(source.name()));
  }
  if (healthy->replica_id() == order.attachment().replica_id()) {
    return fail(ErrorCode::kRefused,
                "the source and the target are the same replica; to go back, use `snapshot revert`");
  }
  order.set_from_address(healthy->address());
  order.set_from_replica_id(healthy->replica_id());
  return {};
}

}  // namespace

class Controller::ClientDevice final : public BlockDevice {
 public:
  explicit ClientDevice(Controller& controller) : controller_{controller} {}

  // Many tools leave without a flush, and still expect their data to be safe.
  ~ClientDevice() override {
    controller_.clients_.leave();
    if (controller_.replica_->has_unflushed_writes()) {
      log_if_failed(
          controller_.replica_->run({BlockOperation::kFlush}).while_doing("flush after a client left"));
    }
  }

  std::uint64_t size() const override { return controller_.replica_->size(); }

  void submit(const BlockRequest& request, Completion done) override {
    controller_.io_gate_.lock_shared();
    controller_.replica_->submit(
        request, [&gate = controller_.io_gate_, next = std::move(done)](Result<void> outcome) {
          gate.unlock_shared();
          next(std::move(outcome));
        });
  }

 private:
  Controller& controller_;
};

Controller::Controller(std::string volume_name, std::string endpoint, std::unique_ptr<ReplicaLink> replica)
    : volume_name_{std::move(volume_name)},
      endpoint_{std::move(endpoint)},
      replica_{std::move(replica)},
      watcher_{[this](const std::stop_token& stop) { watch_replica(stop); }} {}

Result<std::unique_ptr<BlockDevice>> Controller::open_device(const std::string& export_name) {
  if (!export_name.empty() && export_name != volume_name_) {
    return fail(ErrorCode::kNotFound, "the export is named {}, not {}", quote(volume_name_),
                quote(export_name));
  }
  TRY(ensure_connected());
  const std::string incomplete = TRY(replica_->info()).incomplete_reason();
  if (!incomplete.empty()) return Error{ErrorCode::kRefused, incomplete};
  TRY(clients_.enter());
  return std::make_unique<ClientDevice>(*this);
}

Result<void> Controller::ensure_connected() {
  const std::scoped_lock lock{reconnect_mutex_};
  if (replica_->is_connected()) return {};
  {
    // Lets the last acknowledgements be counted.
    const std::scoped_lock drained{io_gate_};
  }
  // A later flush would succeed, and tell the client that writes are safe which a crash has lost.
  if (replica_->has_unflushed_writes() && !clients_.is_empty()) {
    return fail(ErrorCode::kUnavailable,
                "the replica {} was lost with unflushed writes; the volume recovers once its clients have "
                "disconnected",
                replica_url(replica_->address()));
  }
  TRY(replica_->reconnect());
  log_info("the replica {} is back", replica_url(replica_->address()));
  return {};
}

void Controller::watch_replica(const std::stop_token& stop) {
  std::string reported;
  while (sleep_until(Clock::now() + kWatchInterval, stop)) {
    const Result<void> connected = ensure_connected();
    const std::string problem = connected ? "" : connected.error().message();
    if (std::exchange(reported, problem) != problem) log_if_failed(connected);
  }
}

v1::VolumeInfo Controller::info() {
  v1::VolumeInfo info;
  info.set_name(volume_name_);
  info.set_size(replica_->size());
  info.set_endpoint(endpoint_);
  v1::ReplicaState& state = *info.add_replicas();
  state.set_address(replica_url(replica_->address()));
  state.set_replica_id(replica_->attachment().replica_id());
  state.set_mode(ensure_connected() ? v1::ReplicaState::RW : v1::ReplicaState::ERR);
  return info;
}

Result<void> Controller::export_volume(const v1::ExportSpec& spec, const std::stop_token& stop) {
  v1::VolumeExportRequest order;
  order.set_replica_id(replica_->attachment().replica_id());
  *order.mutable_spec() = spec;
  return replica_->client().export_volume(order, stop);
}

Result<v1::SnapshotName> Controller::create_snapshot(const v1::SnapshotCreateRequest& request) {
  v1::ReplicaSnapshotRequest order;
  *order.mutable_attachment() = replica_->attachment();
  v1::NewSnapshot& snapshot = *order.mutable_snapshot();
  snapshot.set_id(random_uuid());
  snapshot.set_name(request.name().empty() ? snapshot.id() : request.name());
  snapshot.set_created(utc_timestamp());
  *snapshot.mutable_labels() = request.labels();

  TRY(ensure_connected());
  TRY(replica_->run({BlockOperation::kFlush}));  // Leaves little to sync during the pause.
  const std::scoped_lock paused{io_gate_};
  TRY(replica_->client().snapshot(order));
  v1::SnapshotName created;
  created.set_name(snapshot.name());
  return created;
}

Result<v1::SnapshotListResponse> Controller::list_snapshots() {
  v1::SnapshotListResponse listed;
  *listed.mutable_layers() = TRY(replica_->info()).layers();
  return listed;
}

Result<void> Controller::revert(const v1::SnapshotName& snapshot) {
  v1::ReplicaRevertRequest order;
  *order.mutable_attachment() = replica_->attachment();
  order.set_snapshot_name(snapshot.name());
  return clients_.without_clients("revert", [&] { return replica_->client().revert(order); });
}

Result<void> Controller::clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
  v1::SnapshotCloneRequest order;
  *order.mutable_attachment() = replica_->attachment();
  *order.mutable_spec() = request.spec();
  order.set_to_host(replica_->address().host);
  order.set_snapshot_id(random_uuid());
  order.set_created(utc_timestamp());
  TRY(choose_source(request, order, stop));
  return clients_.without_clients("clone", [&] { return replica_->client().clone(order, stop); });
}

Result<v1::CloneStatusByReplica> Controller::clone_status() {
  v1::SnapshotCloneStatusRequest question;
  question.set_replica_id(replica_->attachment().replica_id());
  v1::CloneStatusByReplica statuses;
  (*statuses.mutable_replicas())[replica_url(replica_->address())] =
      TRY(replica_->client().clone_status(question));
  return statuses;
}

Result<void> Controller::cancel_clone() {
  v1::SnapshotCloneCancelRequest order;
  *order.mutable_attachment() = replica_->attachment();
  return replica_->client().cancel_clone(order);
}

}  // namespace drover
