#include "sparse/transfer/pipeline.h"

#include <array>
#include <optional>
#include <vector>

#include "sparse/base/mutex.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

class Pipeline {
 public:
  explicit Pipeline(std::stop_source abort) : abort_{std::move(abort)} {}

  void drive(Lane& lane) {
    while (const std::optional<std::uint64_t> ticket = take(lane)) {
      auto outcome = lane.work();
      if (outcome) outcome = finish_in_turn(lane, *ticket);
      if (!outcome) {
        record(outcome.error());
        abort_.request_stop();
      }
    }
  }

  Result<void> outcome() const { return outcome_; }

 private:
  std::optional<std::uint64_t> take(Lane& lane) {
    const MutexLock lock{intake_mutex_};
    if (intake_closed_) return std::nullopt;
    const Result<bool> taken = abort_.stop_requested() ? cancelled() : lane.take();
    if (taken && *taken) return tickets_issued_++;
    if (!taken) record(taken.error());
    intake_closed_ = true;
    return std::nullopt;
  }

  Result<void> finish_in_turn(Lane& lane, std::uint64_t ticket) {
    MutexLock lock{turn_mutex_};
    turns_[ticket % kLanes].wait(lock, abort_.get_token(), [&] { return ticket_due_ == ticket; });
    if (abort_.stop_requested()) return cancelled();
    lock.unlock();
    TRY(lane.finish());
    lock.lock();
    ++ticket_due_;
    lock.unlock();
    turns_[(ticket + 1) % kLanes].notify_all();
    return {};
  }

  // The first error is the cause, except that a lost peer must not hide a failed disk.
  void record(const Error& error) {
    const auto is_passing = [](const Error& seen) {
      return seen.code() == ErrorCode::kUnavailable || seen.code() == ErrorCode::kCancelled;
    };
    const MutexLock lock{turn_mutex_};
    if (outcome_ || (is_passing(outcome_.error()) && !is_passing(error))) outcome_ = error;
  }

  std::stop_source abort_;

  Mutex intake_mutex_;
  bool intake_closed_ = false;
  std::uint64_t tickets_issued_ = 0;

  Mutex turn_mutex_;
  std::array<CondVar, kLanes> turns_;  // So that few waiters but the next one wake.
  std::uint64_t ticket_due_ = 0;
  Result<void> outcome_;
};

}  // namespace

Result<void> run_pipeline(const std::function<std::unique_ptr<Lane>()>& make_lane, std::stop_source abort,
                          std::size_t lanes) {
  Pipeline pipeline{std::move(abort)};
  std::vector<Task> tasks;
  tasks.reserve(lanes);
  for (std::size_t index = 0; index < lanes; ++index) {
    tasks.emplace_back([&pipeline, lane = make_lane()] { pipeline.drive(*lane); });
  }
  tasks.clear();
  return pipeline.outcome();
}

}  // namespace drover
