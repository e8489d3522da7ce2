#include "engine/nbd/retrying_device.h"

#include "engine/concurrency/worker_pool.h"
#include "sparse/base/backoff.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr BackoffPolicy kRetryBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}, 1.25};
// Each has a stack. The other requests wait in a queue, and all take turns.
constexpr std::size_t kMaxRetriesAtOnce = 32;

enum class Shortage : std::uint8_t { kSource, kSpace };

class RetryingDevice final : public BlockDevice {
 public:
  RetryingDevice(std::unique_ptr<BlockDevice> device, Shortage awaited, Duration timeout)
      : device_{std::move(device)}, awaited_{awaited}, timeout_{timeout} {}

  std::uint64_t size() const override { return device_->size(); }
  ExportTraits traits() const override { return device_->traits(); }

  void submit(const BlockRequest& request, Completion done) override {
    device_->submit(request, [this, request, done = std::move(done)](IoOutcome outcome) mutable {
      if (outcome && request.operation == BlockOperation::kWrite) {
        has_given_up_.store(false, std::memory_order_relaxed);
        is_waiting_.store(false, std::memory_order_relaxed);
      }
      if (!is_worth_retrying(outcome)) return done(std::move(outcome));
      if (awaited_ == Shortage::kSpace && !is_waiting_.exchange(true))
        log_warning("the volume's disks are full, so writes wait for space");
      retry_later({request, std::move(done), monotonic_now() + timeout_}, outcome);
    });
  }

 private:
  struct Retry {
    BlockRequest request;
    Completion done;
    Clock::time_point deadline;
    Backoff backoff{kRetryBackoff};
  };

  bool is_worth_retrying(const IoOutcome& outcome) const {
    if (awaited_ == Shortage::kSource) return outcome.is_waiting_for_source();
    return outcome.is_rejected() && outcome.error().code() == ErrorCode::kNoSpace && !has_given_up_;
  }

  void retry_later(Retry retry, const IoOutcome& last) {
    if (!is_worth_retrying(last)) return retry.done(last);
    if (monotonic_now() >= retry.deadline) {
      has_given_up_ = true;
      return retry.done(IoOutcome::rejected(last.error()));
    }
    const Clock::time_point due = monotonic_now() + retry.backoff.next_delay();
    retries_.post([this, retry = std::move(retry), due] {
      std::ignore = sleep_until(due, {});
      if (retry.request.layout != nullptr) retry.request.layout->clear();
      retry_later(retry, device_->run(retry.request));
    });
  }

  const std::unique_ptr<BlockDevice> device_;
  const Shortage awaited_;
  const Duration timeout_;
  std::atomic<bool> has_given_up_ = false;
  std::atomic<bool> is_waiting_ = false;
  WorkerPool retries_{kMaxRetriesAtOnce, TaskKind::kShort};
};

}  // namespace

std::unique_ptr<BlockDevice> with_source_retries(std::unique_ptr<BlockDevice> device, Duration timeout) {
  return std::make_unique<RetryingDevice>(std::move(device), Shortage::kSource, timeout);
}

std::unique_ptr<BlockDevice> with_space_retries(std::unique_ptr<BlockDevice> device, Duration timeout) {
  return std::make_unique<RetryingDevice>(std::move(device), Shortage::kSpace, timeout);
}

}  // namespace drover
