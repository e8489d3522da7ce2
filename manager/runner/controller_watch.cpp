#include "manager/runner/controller_watch.h"

#include "sparse/base/backoff.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

constexpr BackoffPolicy kReconnectBackoff{std::chrono::milliseconds{20}, std::chrono::milliseconds{500}};
// It answers keep-alive pings, but its report hangs. A report may wait this long for a replica's disk.
constexpr Duration kHeartbeatTimeout = std::chrono::minutes{3};
constexpr Duration kPingInterval = std::chrono::seconds{3};

}  // namespace

void ControllerWatch::note_answer(Result<v1::VolumeReport> answer, const std::stop_token& stream) {
  MutexLock lock{mutex_};
  if (stream.stop_requested()) return;
  heard_at_ = monotonic_now();
  if (answer && (answer->is_heartbeat() || answer->sequence() < sequence_)) return;
  // What the stream still has on its way may be older than a step that has just ended. The next stream's is
  // not.
  if (!answer) stream_.request_stop();
  if (answer) sequence_ = answer->sequence();
  latest_ = answer;
  lock.unlock();
  on_change_(answer ? &*answer : nullptr);
}

void ControllerWatch::follow(const std::stop_token& stop) {
  const NestedStop ended{stop, closed_.get_token()};
  for (Backoff backoff{kReconnectBackoff}; !ended.token().stop_requested();
       std::ignore = backoff.wait(ended.token())) {
    MutexLock lock{mutex_};
    const NestedStop stream{ended.token(), (stream_ = {}).get_token()};
    lock.unlock();
    const Result<void> watched = client_.until(stream.token()).watch([&](const v1::VolumeReport& report) {
      backoff.reset();
      note_answer(report, stream.token());
    });
    if (!watched && watched.error().code() == ErrorCode::kUnsupported) {
      is_polled_ = true;
      return on_change_(nullptr);
    }
    note_answer(watched ? fail(ErrorCode::kUnavailable, "the controller has stopped") : watched.error(),
                stream.token());
  }
}

void ControllerWatch::keep_pinging(const std::stop_token& stop) {
  const NestedStop ended{stop, closed_.get_token()};
  for (Clock::time_point next = monotonic_now(); sleep_until(next, ended.token());) {
    next = monotonic_now() + kPingInterval;
    const Result<void> answered = client_.until(ended.token()).ping(kPingInterval);
    // The first release refuses the call, which is an answer too.
    if (answered || answered.error().code() != ErrorCode::kUnavailable) continue;
    note_answer(answered.error(), ended.token());
    const MutexLock lock{mutex_};
    std::exchange(silence_, {}).request_stop();
  }
}

std::stop_token ControllerWatch::silence() {
  const MutexLock lock{mutex_};
  return silence_.get_token();
}

void ControllerWatch::refresh(const std::stop_token& stop) {
  const NestedStop ended{stop, closed_.get_token()};
  const std::uint64_t poll = ++polls_;
  Result<v1::VolumeReport> answer = client_.until(ended.token()).report();
  // The first release does not number its reports.
  if (answer && answer->sequence() == 0) answer->set_sequence(poll);
  note_answer(std::move(answer), closed_.get_token());
}

std::optional<Result<v1::VolumeReport>> ControllerWatch::take_latest() {
  const MutexLock lock{mutex_};
  if (is_polled_) return std::exchange(latest_, std::nullopt);
  if ((!latest_ || *latest_) && monotonic_now() - heard_at_ > kHeartbeatTimeout) {
    latest_ = fail(ErrorCode::kUnavailable, "timed out: the controller has stopped reporting");
    stream_.request_stop();
  }
  return latest_;
}

}  // namespace drover
