#include "engine/nbd/retrying_device.h"

#include "engine/concurrency/worker_pool.h"
#include "sparse/base/backoff.h"

namespace drover {
namespace {

constexpr BackoffPolicy kSourceBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}, 1.25};

class RetryingDevice final : public BlockDevice {
 public:
  RetryingDevice(std::unique_ptr<BlockDevice> device, Duration timeout)
      : device_{std::move(device)}, timeout_{timeout} {}

  std::uint64_t size() const override { return device_->size(); }
  ExportTraits traits() const override { return device_->traits(); }

  void submit(const BlockRequest& request, Completion done) override {
    device_->submit(request, [this, request, done = std::move(done)](IoOutcome outcome) mutable {
      if (!outcome.is_waiting_for_source()) return done(std::move(outcome));
      retries_.post([this, request, done = std::move(done), outcome] { done(retry(request, outcome)); });
    });
  }

 private:
  IoOutcome retry(const BlockRequest& request, IoOutcome outcome) {
    const Clock::time_point deadline = monotonic_now() + timeout_;
    for (Backoff backoff{kSourceBackoff}; outcome.is_waiting_for_source(); outcome = device_->run(request)) {
      if (monotonic_now() >= deadline) return IoOutcome::rejected(outcome.error());
      TRY(backoff.wait({}));
      if (request.layout != nullptr) request.layout->clear();
    }
    return outcome;
  }

  const std::unique_ptr<BlockDevice> device_;
  const Duration timeout_;
  WorkerPool retries_{SIZE_MAX, TaskKind::kShort};  // A connection bounds its own requests.
};

}  // namespace

std::unique_ptr<BlockDevice> with_source_retries(std::unique_ptr<BlockDevice> device, Duration timeout) {
  return std::make_unique<RetryingDevice>(std::move(device), timeout);
}

}  // namespace drover
