#include "engine/frontend/failover_device.h"

#include "engine/concurrency/plug.h"
#include "sparse/base/log.h"

namespace drover {

void FailoverDevice::submit(const BlockRequest& request, Completion done) {
  auto pending = std::make_unique<Request>();
  pending->wanted = request;
  pending->wanted.flush_number = 0;
  pending->done = std::move(done);
  if (request.changes_content()) {
    pace(ReplayLog::cost_of(request));
    pending->range_lock.emplace(changing_, request.range);
  }
  dispatch(std::move(pending));
}

// The fuller the log, the longer each change waits, so that no change has to wait for a whole slow flush.
void FailoverDevice::pace(std::uint64_t cost) {
  constexpr double kBytesPerSecondWhenFull = 2 * kMiB;
  MutexLock lock{mutex_};
  const auto has_room = [this]()
                            REQUIRES(mutex_) { return log_.bytes() <= max_log_bytes_ / 2 || !is_flushing_; };
  if (has_room()) return;
  const double fullness = 2 * static_cast<double>(log_.bytes()) / static_cast<double>(max_log_bytes_) - 1;
  const std::chrono::duration<double> delay{fullness * static_cast<double>(cost) / kBytesPerSecondWhenFull};
  lock.unlock();
  Plug::pull();
  lock.lock();
  changed_.wait_until(lock, {}, monotonic_now() + std::chrono::duration_cast<Duration>(delay), has_room);
}

void FailoverDevice::dispatch(RequestPtr request) {
  MutexLock lock{mutex_};
  if (session_ == nullptr || session_->lost().stop_requested()) {
    if (const std::optional<Error> failure = failure_) {
      lock.unlock();
      return complete(std::move(request), *failure);
    }
    deadline_ = std::min(deadline_, monotonic_now() + timeout_);
    waiting_.push_back(std::move(request));
    return changed_.notify_all();
  }
  BlockRequest sent = request->wanted;
  if (sent.changes_content()) {
    sent.durable |= mode_ == WriteMode::kWriteThrough ||
                    log_.bytes() + reserved_bytes_ + ReplayLog::cost_of(sent) > max_log_bytes_;
    reserved_bytes_ += request->reserved_bytes = ReplayLog::cost_of(sent);
  }
  request->is_durable = sent.durable;
  request->log_end = log_.end();
  NbdClient* session = request->session = session_;
  ++in_flight_;
  lock.unlock();
  // Two words, which a std::function holds without allocating.
  session->submit(sent, [this, raw = request.release()](IoOutcome outcome) {
    on_reply(RequestPtr{raw}, std::move(outcome));
  });
}

void FailoverDevice::on_reply(RequestPtr request, IoOutcome outcome) {
  const bool is_unanswered = !outcome && request->session->lost().stop_requested();
  std::optional<ReplayLog::Entry> entry;
  if (outcome && request->wanted.changes_content()) {
    BlockRequest applied = request->wanted;
    applied.durable = request->is_durable;
    entry = ReplayLog::entry_for(applied);
  }
  MutexLock lock{mutex_};
  reserved_bytes_ -= std::exchange(request->reserved_bytes, 0);
  if (entry) log_.append(std::move(*entry));
  if (outcome && request->wanted.operation == BlockOperation::kFlush) log_.discard_before(request->log_end);
  if (!is_unanswered) deadline_ = waiting_.empty() ? kNever : monotonic_now() + timeout_;
  if (!is_unanswered && !has_given_up_) failure_.reset();
  const bool flushes = outcome && begin_own_flush();
  lock.unlock();
  if (flushes) flush_log();
  is_unanswered ? dispatch(std::move(request)) : complete(std::move(request), std::move(outcome));
  lock.lock();
  if (--in_flight_ == 0 && session_ == nullptr) changed_.notify_all();
}

void FailoverDevice::complete(RequestPtr request, IoOutcome outcome) {
  const Completion done = std::move(request->done);
  request.reset();
  done(std::move(outcome));
}

bool FailoverDevice::begin_own_flush() {
  return log_.bytes() >= max_log_bytes_ / 4 && !std::exchange(is_flushing_, true);
}

// If it fails the log stays, and the guest's own flush meets the same error.
void FailoverDevice::flush_log() {
  submit({BlockOperation::kFlush}, [this](const IoOutcome& /*outcome*/) {
    const MutexLock lock{mutex_};
    is_flushing_ = false;
    changed_.notify_all();
  });
}

bool FailoverDevice::has_unflushed_writes() {
  const MutexLock lock{mutex_};
  return !log_.empty();
}

Result<void> FailoverDevice::replay_to(NbdClient& session) {
  MutexLock lock{mutex_};
  const std::vector<BlockRequest> changes = log_.net_changes();
  lock.unlock();
  std::size_t unanswered = changes.size();
  Result<void> replayed;
  for (const BlockRequest& change : changes) {
    session.submit(change, [&](const IoOutcome& outcome) {
      const MutexLock counting{mutex_};
      if (!outcome) replayed = outcome;
      if (--unanswered == 0) changed_.notify_all();
    });
  }
  lock.lock();
  changed_.wait(lock, [&unanswered] { return unanswered == 0; });
  lock.unlock();
  TRY(replayed);
  TRY(session.run({BlockOperation::kFlush}));
  if (!changes.empty()) log_info("replayed {} unflushed writes", changes.size());
  return {};
}

void FailoverDevice::resume(NbdClient& session, WriteMode mode) {
  MutexLock lock{mutex_};
  log_.discard_before(log_.end());
  size_ = session.size();
  session_ = &session;
  mode_ = mode;
  if (waiting_.empty() && !has_given_up_) {
    deadline_ = kNever;
    failure_.reset();
  }
  lock.unlock();
  dispatch_waiting();
}

void FailoverDevice::suspend() {
  MutexLock lock{mutex_};
  session_ = nullptr;
  changed_.wait(lock, [this]() REQUIRES(mutex_) { return in_flight_ == 0; });
}

void FailoverDevice::note_obstacle(const Error& obstacle) {
  const MutexLock lock{mutex_};
  obstacle_ = obstacle.message();
}

void FailoverDevice::give_up(const Error& reason) {
  MutexLock lock{mutex_};
  if (!std::exchange(has_given_up_, true)) failure_ = Error{ErrorCode::kIo, reason.message()};
  lock.unlock();
  dispatch_waiting();
}

void FailoverDevice::dispatch_waiting() {
  MutexLock lock{mutex_};
  std::deque<RequestPtr> requests = std::exchange(waiting_, {});
  lock.unlock();
  for (RequestPtr& request : requests) dispatch(std::move(request));
}

void FailoverDevice::watch_for_timeout(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    MutexLock lock{mutex_};
    const Clock::time_point deadline = deadline_;
    changed_.wait_until(lock, stop, deadline, [&]() REQUIRES(mutex_) { return deadline_ < deadline; });
    if (monotonic_now() < deadline_) continue;
    deadline_ = kNever;
    const Error timed_out =
        fail(ErrorCode::kIo, "timed out: no controller has served the volume for {:g} s: {}",
             to_seconds(timeout_), obstacle_);
    if (!failure_) failure_ = timed_out;
    const bool has_waiting = !waiting_.empty();
    lock.unlock();
    if (has_waiting) log_warning("{}; requests fail until one does", timed_out.message());
    dispatch_waiting();
  }
}

}  // namespace drover
