#include "engine/nbd/retrying_device.h"

#include "engine/concurrency/worker_pool.h"
#include "sparse/base/backoff.h"

namespace drover {
namespace {

constexpr BackoffPolicy kSourceBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}, 1.25};
// Each has a stack. The other requests wait in a queue, and all take turns.
constexpr std::size_t kMaxRetriesAtOnce = 32;

class RetryingDevice final : public BlockDevice {
 public:
  RetryingDevice(std::unique_ptr<BlockDevice> device, Duration timeout)
      : device_{std::move(device)}, timeout_{timeout} {}

  std::uint64_t size() const override { return device_->size(); }
  ExportTraits traits() const override { return device_->traits(); }

  void submit(const BlockRequest& request, Completion done) override {
    device_->submit(request, [this, request, done = std::move(done)](IoOutcome outcome) mutable {
      if (!outcome.is_waiting_for_source()) return done(std::move(outcome));
      retry_later({request, std::move(done), monotonic_now() + timeout_}, outcome);
    });
  }

 private:
  struct Retry {
    BlockRequest request;
    Completion done;
    Clock::time_point deadline;
    Backoff backoff{kSourceBackoff};
  };

  void retry_later(Retry retry, const IoOutcome& last) {
    if (!last.is_waiting_for_source()) return retry.done(last);
    if (monotonic_now() >= retry.deadline) return retry.done(IoOutcome::rejected(last.error()));
    const Clock::time_point due = monotonic_now() + retry.backoff.next_delay();
    retries_.post([this, retry = std::move(retry), due] {
      std::ignore = sleep_until(due, {});
      if (retry.request.layout != nullptr) retry.request.layout->clear();
      retry_later(retry, device_->run(retry.request));
    });
  }

  const std::unique_ptr<BlockDevice> device_;
  const Duration timeout_;
  WorkerPool retries_{kMaxRetriesAtOnce, TaskKind::kShort};
};

}  // namespace

std::unique_ptr<BlockDevice> with_source_retries(std::unique_ptr<BlockDevice> device, Duration timeout) {
  return std::make_unique<RetryingDevice>(std::move(device), timeout);
}

}  // namespace drover
