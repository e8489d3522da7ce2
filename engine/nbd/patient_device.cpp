#include "engine/nbd/patient_device.h"

#include <condition_variable>
#include <map>
#include <mutex>
#include <thread>

namespace drover {
namespace {

constexpr Duration kShortestPause = std::chrono::milliseconds{10};
constexpr Duration kLongestPause = std::chrono::milliseconds{250};

class PatientDevice final : public BlockDevice {
 public:
  PatientDevice(std::unique_ptr<BlockDevice> device, Duration patience)
      : device_{std::move(device)}, patience_{patience} {}

  std::uint64_t size() const override { return device_->size(); }
  ExportTraits traits() const override { return device_->traits(); }
  void submit(const BlockRequest& request, Completion done) override { attempt({request, std::move(done)}); }

 private:
  struct Task {
    BlockRequest request;
    Completion done;
    std::optional<Clock::time_point> first_miss;
  };

  void attempt(Task task) {
    const BlockRequest request = task.request;
    device_->submit(request, [this, task = std::move(task)](Result<void> outcome) mutable {
      if (!is_unfetched(outcome)) return task.done(std::move(outcome));
      const Clock::time_point now = Clock::now();
      task.first_miss = task.first_miss.value_or(now);
      const Duration waited = now - *task.first_miss;
      if (waited >= patience_) return task.done(Error{ErrorCode::kIo, outcome.error().message()});
      put_off(std::move(task), now + std::clamp(waited / 4, kShortestPause, kLongestPause));
    });
  }

  void put_off(Task task, Clock::time_point until) {
    const std::scoped_lock lock{mutex_};
    waiting_.emplace(until, std::move(task));
    if (!retrier_.joinable()) retrier_ = std::jthread{std::bind_front(&PatientDevice::retry, this)};
    added_.notify_one();
  }

  void retry(const std::stop_token& stop) {
    std::unique_lock lock{mutex_};
    while (added_.wait(lock, stop, [this] { return !waiting_.empty(); }) && !stop.stop_requested()) {
      const Clock::time_point due = waiting_.begin()->first;
      if (added_.wait_until(lock, stop, due, [&] { return waiting_.begin()->first < due; })) continue;
      Task task = std::move(waiting_.extract(waiting_.begin()).mapped());
      lock.unlock();
      if (task.request.layout != nullptr) task.request.layout->clear();
      attempt(std::move(task));
      lock.lock();
    }
  }

  const std::unique_ptr<BlockDevice> device_;
  const Duration patience_;
  std::mutex mutex_;
  std::condition_variable_any added_;
  std::multimap<Clock::time_point, Task> waiting_;
  std::jthread retrier_;
};

}  // namespace

std::unique_ptr<BlockDevice> with_patience(std::unique_ptr<BlockDevice> device, Duration patience) {
  return std::make_unique<PatientDevice>(std::move(device), patience);
}

}  // namespace drover
