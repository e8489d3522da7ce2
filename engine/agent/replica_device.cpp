#include "engine/agent/replica_device.h"

#include "engine/rpc/replica_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kMaxLayoutIntervals = 4096;
constexpr Duration kSlowWrite = std::chrono::milliseconds{10};
constexpr Duration kInlineWritePause = std::chrono::milliseconds{100};

IoOutcome perform(IoPath& io, const BlockRequest& request) {
  switch (request.operation) {
    case BlockOperation::kPing:
      return IoOutcome::applied();
    case BlockOperation::kRead:
      return io.read(request.range.begin, request.data);
    case BlockOperation::kLayout:
      *request.layout = TRY_OR_REJECT(io.layout(request.range, kMaxLayoutIntervals));
      return IoOutcome::applied();
    case BlockOperation::kFlush:
      return io.flush(request.flush_number);
    case BlockOperation::kWrite:
    case BlockOperation::kWriteZeros:
      break;
  }
  IoOutcome changed =
      request.operation == BlockOperation::kWrite
          ? io.write(request.range.begin, request.data)
          : io.write_zeros(request.range, request.keep_allocated ? Space::kKeepAllocated : Space::kRelease);
  if (changed && request.durable) TRY(io.flush());
  return changed;
}

class ReplicaDevice final : public BlockDevice {
 public:
  ReplicaDevice(ReplicaHost& host, WorkerPool& workers, v1::Attachment attachment)
      : host_{host}, workers_{workers}, attachment_{std::move(attachment)} {}

  std::uint64_t size() const override { return host_.replica().io.size(); }

  void submit(const BlockRequest& request, Completion done) override {
    if (std::optional<IoOutcome> outcome = perform_at_once(request))
      return done(noted(request, std::move(*outcome)));
    const bool may_hold_up_writes = request.operation != BlockOperation::kRead;
    if (may_hold_up_writes) ++changes_with_workers_;
    workers_.post([this, request, may_hold_up_writes, done = std::move(done)] {
      IoOutcome outcome =
          host_.as_attached(attachment_, [&] { return perform(host_.replica().io, request); });
      if (may_hold_up_writes) --changes_with_workers_;
      const bool has_flushed = outcome && (request.operation == BlockOperation::kFlush || request.durable);
      IoPath& io = host_.replica().io;  // This device may be gone once it has answered.
      done(noted(request, std::move(outcome)));
      if (has_flushed) io.tidy_after_flush();
    });
  }

 private:
  // Handing a request to a worker costs more than the page cache takes to serve it.
  std::optional<IoOutcome> perform_at_once(const BlockRequest& request) {
    std::optional<IoOutcome> outcome;
    const Result<void> attached = host_.as_attached(attachment_, [&]() -> Result<void> {
      if (request.operation == BlockOperation::kWrite) {
        outcome = write_at_once(request);
      } else if (request.operation == BlockOperation::kPing ||
                 (request.operation == BlockOperation::kRead &&
                  host_.replica().io.read_at_once(request.range.begin, request.data))) {
        outcome = IoOutcome::applied();
      }
      return {};
    });
    if (!attached) return IoOutcome::rejected(attached.error());
    return outcome;
  }

  // The kernel does not say beforehand whether a write will wait, so this goes by how the last ones did.
  std::optional<IoOutcome> write_at_once(const BlockRequest& request) {
    const Clock::time_point start = monotonic_now();
    if (request.durable || changes_with_workers_ > 0 || start < no_inline_writes_until_) return std::nullopt;
    auto outcome = host_.replica().io.write_at_once(request.range.begin, request.data);
    if (const Clock::time_point end = monotonic_now(); end - start > kSlowWrite)
      no_inline_writes_until_ = end + kInlineWritePause;
    return outcome;
  }

  IoOutcome noted(const BlockRequest& request, IoOutcome outcome) {
    if (outcome.is_damaged() && request.operation == BlockOperation::kRead)
      host_.replica().has_failed_a_read = true;
    // The controller writes the whole block instead, which leaves a snapshot's damage where it is.
    if (outcome.is_damaged() && request.changes_content()) host_.replica().set_damage_seen(true);
    if (outcome.is_unknown()) host_.replica().signals().changes.notify();
    // NBD carries only a number, so the cause is told here, once for each run of failures.
    if (request.operation != BlockOperation::kPing && !outcome.is_waiting_for_source() &&
        !failing_.exchange(!outcome))
      log_if_failed(outcome);
    return outcome;
  }

  ReplicaHost& host_;
  WorkerPool& workers_;
  const v1::Attachment attachment_;
  std::atomic<bool> failing_ = false;
  std::atomic<std::size_t> changes_with_workers_ = 0;
  Clock::time_point no_inline_writes_until_;  // Only the connection's own task submits.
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
