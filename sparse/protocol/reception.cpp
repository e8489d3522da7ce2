#include "sparse/protocol/reception.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

// Lets the last reply reach the sender.
constexpr Duration kLastReplyTimeout = std::chrono::seconds{3};
constexpr Duration kOverdueCheckInterval = std::chrono::milliseconds{250};

}  // namespace

Reception::Visit::Visit(Reception& reception) : reception_{reception} {
  const MutexLock lock{reception_.mutex_};
  ++reception_.visits_;
}

Reception::Visit::~Visit() {
  const MutexLock lock{reception_.mutex_};
  if (--reception_.visits_ == 0 && reception_.ended_) reception_.changed_.notify_all();
}

Reception::Reception(Sink& sink, ReceiveOptions options) : sink_{sink}, options_{std::move(options)} {}

Result<void> Reception::claim(Dialect dialect) {
  const MutexLock lock{mutex_};
  if (ended_ && !outcome_) return outcome_;
  if (ended_) return fail(ErrorCode::kRefused, "this receiver's transfer is finished");
  if (dialect_.value_or(dialect) != dialect) {
    return fail(ErrorCode::kRefused, "this receiver is busy with a sender of the other dialect");
  }
  dialect_ = dialect;
  last_heard_ = monotonic_now();
  return {};
}

void Reception::note_heard() {
  const MutexLock lock{mutex_};
  last_heard_ = monotonic_now();
}

void Reception::note_problem(const Error& error) {
  const MutexLock lock{mutex_};
  if (ended_) return;
  if (last_problem_ != error.message()) log_warning("receiver: {}", error.message());
  last_problem_ = error.message();
}

Result<void> Reception::commit() {
  if (const MutexLock lock{mutex_}; ended_) return outcome_;
  Result<void> committed = sink_.commit();
  const MutexLock lock{mutex_};
  outcome_ = committed;
  ended_ = true;
  changed_.notify_all();
  return committed;
}

void Reception::end(const Error& error) {
  const MutexLock lock{mutex_};
  if (std::exchange(ended_, true)) return;
  outcome_ = error;
  changed_.notify_all();
}

Error Reception::silence() const {
  if (!last_heard_) return fail(ErrorCode::kUnavailable, "timed out: no sender came");
  return fail(ErrorCode::kUnavailable, "timed out: the sender was silent for {:g} s{}{}",
              to_seconds(options_.timeout), last_problem_.empty() ? "" : "; before that: ", last_problem_);
}

bool Reception::is_overdue() const {
  if (visits_ > 0) return false;  // A visit has timeouts of its own.
  if (last_heard_) return monotonic_now() - *last_heard_ >= options_.timeout;
  return options_.opening_timeout && monotonic_now() - started_ >= *options_.opening_timeout;
}

void Reception::wait_for_end(const std::stop_token& stop) {
  MutexLock lock{mutex_};
  while (!changed_.wait_for(lock, stop, kOverdueCheckInterval, [this] { return ended_; })) {
    if (stop.stop_requested()) {
      ended_ = true;
      outcome_ = Error{ErrorCode::kCancelled, "stopped before the transfer was whole"};
    } else if (is_overdue()) {
      ended_ = true;
      outcome_ = silence();
    }
  }
  over_.request_stop();
  if (outcome_ || !stop.stop_requested()) {
    changed_.wait_for(lock, kLastReplyTimeout, [this] { return visits_ == 0; });
  }
}

Result<void> Reception::outcome() {
  const MutexLock lock{mutex_};
  return outcome_;
}

}  // namespace drover
