#include "engine/agent/replica_device.h"

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kMaxLayoutIntervals = 4096;

Result<void> perform(Replica& replica, const BlockRequest& request) {
  switch (request.operation) {
    case BlockOperation::kPing:
      return {};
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
  if (!request.durable) return {};
  // To a controller, kNoSpace would mean that nothing was written.
  const Result<void> flushed = replica.flush();
  return flushed ? flushed : Error{ErrorCode::kIo, flushed.error().message()};
}

class ReplicaDevice final : public BlockDevice {
 public:
  ReplicaDevice(ReplicaHost& host, WorkerPool& workers, v1::Attachment attachment)
      : host_{host}, workers_{workers}, attachment_{std::move(attachment)} {}

  std::uint64_t size() const override { return host_.replica().size(); }

  void submit(const BlockRequest& request, Completion done) override {
    const auto run = [this, request, done = std::move(done)] {
      Result<void> outcome =
          host_.as_attached(attachment_, [&] { return perform(host_.replica(), request); });
      if (!outcome && request.operation == BlockOperation::kRead && outcome.error().code() == ErrorCode::kIo)
        host_.note_damage();
      // NBD carries only a number, so the cause is told here, once for each run of failures.
      if (request.operation != BlockOperation::kPing && !is_unfetched(outcome) &&
          !failing_.exchange(!outcome))
        log_if_failed(outcome);
      done(std::move(outcome));
    };
    // A ping does not queue behind a slow disk.
    request.operation == BlockOperation::kPing ? run() : workers_.post(run);
  }

 private:
  ReplicaHost& host_;
  WorkerPool& workers_;
  const v1::Attachment attachment_;
  std::atomic<bool> failing_ = false;
};

}  // namespace

Result<std::unique_ptr<BlockDevice>> open_replica_device(ReplicaHost& host, WorkerPool& workers,
                                                         const std::string& export_name) {
  v1::Attachment attachment = host.attachment();
  if (export_name != export_name_of(attachment)) {
    return fail(ErrorCode::kNotFound, "a replica serves only its present controller");
  }
  return std::make_unique<ReplicaDevice>(host, workers, std::move(attachment));
}

}  // namespace drover
