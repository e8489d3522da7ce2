#include "engine/agent/replica_device.h"

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kMaxLayoutIntervals = 4096;
constexpr Duration kSlowWrite = std::chrono::milliseconds{10};
constexpr Duration kWariness = std::chrono::milliseconds{100};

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
    if (std::optional<Result<void>> outcome = perform_at_once(request))
      return done(noted(request, std::move(*outcome)));
    const bool may_hold_up_writes = request.operation != BlockOperation::kRead;
    if (may_hold_up_writes) ++changes_with_workers_;
    workers_.post([this, request, may_hold_up_writes, done = std::move(done)] {
      Result<void> outcome =
          host_.as_attached(attachment_, [&] { return perform(host_.replica(), request); });
      if (may_hold_up_writes) --changes_with_workers_;
      done(noted(request, std::move(outcome)));
    });
  }

 private:
  // Handing a request to a worker costs more than the page cache takes to serve it.
  std::optional<Result<void>> perform_at_once(const BlockRequest& request) {
    std::optional<Result<void>> outcome;
    Result<void> attached = host_.as_attached(attachment_, [&]() -> Result<void> {
      if (request.operation == BlockOperation::kWrite) {
        outcome = write_at_once(request);
      } else if (request.operation == BlockOperation::kPing ||
                 (request.operation == BlockOperation::kRead &&
                  host_.replica().read_at_once(request.range.begin, request.data))) {
        outcome.emplace();
      }
      return {};
    });
    if (!attached) return attached;
    return outcome;
  }

  // The kernel does not say beforehand whether a write will wait, so this goes by how the last ones did.
  std::optional<Result<void>> write_at_once(const BlockRequest& request) {
    const Clock::time_point start = monotonic_now();
    if (request.durable || changes_with_workers_ > 0 || start < wary_until_) return std::nullopt;
    auto outcome = host_.replica().write_at_once(request.range.begin, request.data);
    if (const Clock::time_point end = monotonic_now(); end - start > kSlowWrite)
      wary_until_ = end + kWariness;
    return outcome;
  }

  Result<void> noted(const BlockRequest& request, Result<void> outcome) {
    if (!outcome && request.operation == BlockOperation::kRead && outcome.error().code() == ErrorCode::kIo)
      host_.note_damage();
    // NBD carries only a number, so the cause is told here, once for each run of failures.
    if (request.operation != BlockOperation::kPing && !is_unfetched(outcome) && !failing_.exchange(!outcome))
      log_if_failed(outcome);
    return outcome;
  }

  ReplicaHost& host_;
  WorkerPool& workers_;
  const v1::Attachment attachment_;
  std::atomic<bool> failing_ = false;
  std::atomic<std::size_t> changes_with_workers_ = 0;
  Clock::time_point wary_until_;  // Only the connection's own thread submits.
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
