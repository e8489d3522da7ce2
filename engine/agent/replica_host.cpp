#include "engine/agent/replica_host.h"

#include <shared_mutex>

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// How many requests can wait for the disk at once.
constexpr std::size_t kIoThreads = 16;
constexpr std::size_t kMaxLayoutIntervals = 4096;

Result<void> perform(Replica& replica, const BlockRequest& request) {
  switch (request.operation) {
    case BlockOperation::kRead:
      return replica.read(request.range.begin, request.data);
    case BlockOperation::kLayout:
      *request.layout = TRY(replica.layout(request.range, kMaxLayoutIntervals));
      return {};
    case BlockOperation::kFlush:
      return replica.flush();
    case BlockOperation::kWrite:
      TRY(replica.write(request.range.begin, request.data));
      break;
    case BlockOperation::kWriteZeros:
      TRY(replica.write_zeros(request.range,
                              request.keep_allocated ? Space::kKeepAllocated : Space::kRelease));
      break;
  }
  return request.durable ? replica.flush() : Result<void>{};
}

class ReplicaDevice final : public BlockDevice {
 public:
  ReplicaDevice(ReplicaHost& host, WorkerPool& workers, v1::Attachment attachment)
      : host_{host},
        workers_{workers},
        attachment_{std::move(attachment)},
        size_{host.replica().catalog().volume.size} {}

  std::uint64_t size() const override { return size_; }

  void submit(const BlockRequest& request, Completion done) override {
    workers_.post([this, request, done = std::move(done)] {
      Result<void> outcome =
          host_.as_attached(attachment_, [&] { return perform(host_.replica(), request); });
      // NBD carries only a number, so the cause is told here, once for each run of failures.
      if (!failing_.exchange(!outcome)) log_if_failed(outcome);
      done(std::move(outcome));
    });
  }

 private:
  ReplicaHost& host_;
  WorkerPool& workers_;
  const v1::Attachment attachment_;
  const std::uint64_t size_;
  std::atomic<bool> failing_ = false;
};

v1::LayerInfo describe_layer(const std::string& file_name, const LayerEntry& entry) {
  const LayerRecord& record = entry.record;
  v1::LayerInfo layer;
  layer.set_name(snapshot_of_layer(file_name).value_or(kHeadName));
  layer.set_file_name(file_name);
  layer.set_parent(snapshot_of_layer(record.parent).value_or(""));
  layer.set_id(record.id);
  layer.set_created(record.created);
  layer.mutable_labels()->insert(record.labels.begin(), record.labels.end());
  layer.set_removed(record.removed);
  layer.set_user_created(record.user_created);
  layer.set_size(entry.size);
  layer.set_allocated_bytes(entry.allocated_bytes);
  layer.set_source(record.source);
  return layer;
}

}  // namespace

ReplicaHost::ReplicaHost(Replica& replica)
    : replica_{replica},
      id_{replica.catalog().volume.replica_id},
      epoch_{replica.catalog().volume.epoch},
      workers_{kIoThreads} {}

v1::ReplicaInfo ReplicaHost::info() const {
  const Catalog catalog = replica_.catalog();
  v1::ReplicaInfo info;
  info.set_replica_id(id_);
  info.set_size(catalog.volume.size);
  info.set_backing_file(catalog.volume.backing.path);
  info.set_backing_digest(catalog.volume.backing.digest);
  if (const auto complete = catalog.check_complete(); !complete)
    info.set_incomplete_reason(complete.error().message());
  for (const auto& [file_name, entry] : catalog.layers) *info.add_layers() = describe_layer(file_name, entry);
  return info;
}

Result<v1::Attachment> ReplicaHost::attach(const v1::ReplicaAttachRequest& request) {
  TRY(check_id(request.replica_id()));
  const std::scoped_lock paused{epoch_gate_};
  epoch_ = TRY(replica_.raise_epoch());
  log_info("a controller has attached, at epoch {}", epoch_);
  v1::Attachment attachment;
  attachment.set_replica_id(id_);
  attachment.set_epoch(epoch_);
  return attachment;
}

Result<void> ReplicaHost::snapshot(const v1::ReplicaSnapshotRequest& request) {
  const v1::NewSnapshot& wanted = request.snapshot();
  return as_attached(request.attachment(), [&] {
    return replica_.snapshot(
        {wanted.name(), wanted.id(), wanted.created(), {wanted.labels().begin(), wanted.labels().end()}});
  });
}

Result<void> ReplicaHost::revert(const v1::ReplicaRevertRequest& request) {
  return as_attached(request.attachment(), [&] { return replica_.revert(request.snapshot_name()); });
}

Result<std::unique_ptr<BlockDevice>> ReplicaHost::open_device(const std::string& export_name) {
  const std::shared_lock pass{epoch_gate_};
  v1::Attachment attachment;
  attachment.set_replica_id(id_);
  attachment.set_epoch(epoch_);
  if (export_name != export_name_of(attachment)) {
    return fail(ErrorCode::kNotFound, "a replica serves only its present controller");
  }
  return std::make_unique<ReplicaDevice>(*this, workers_, std::move(attachment));
}

Result<void> ReplicaHost::check_id(const std::string& replica_id) const {
  if (replica_id == id_) return {};
  return fail(ErrorCode::kRefused, "another replica has taken this address: it is {}, not {}", id_,
              replica_id);
}

Result<void> ReplicaHost::as_attached(const v1::Attachment& attachment,
                                      const std::function<Result<void>()>& action) {
  TRY(check_id(attachment.replica_id()));
  const std::shared_lock pass{epoch_gate_};
  if (attachment.epoch() != epoch_) {
    return fail(ErrorCode::kRefused, "another controller has taken over the replica: its epoch is {}, not {}",
                epoch_, attachment.epoch());
  }
  return action();
}

}  // namespace drover
