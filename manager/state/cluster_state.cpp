#include "manager/state/cluster_state.h"

#include "manager/state/record_codec.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr Duration kConflictTimeout = std::chrono::seconds{5};
// After this a watch is taken to hang, and the records are read anew.
constexpr Duration kWatchTimeout = std::chrono::milliseconds{500};
constexpr Duration kFollowRetryPause = std::chrono::seconds{1};

}  // namespace

Result<std::unique_ptr<ClusterState>> ClusterState::open(Store& store, ClusterVersion supported) {
  auto state = std::make_unique<ClusterState>(store, supported);
  const MutexLock lock{state->write_mutex_};
  TRY(state->reload());
  state->follower_ = Task{std::bind_front(&ClusterState::follow, state.get())};
  return state;
}

ClusterState::View ClusterState::view() {
  const MutexLock lock{view_mutex_};
  return view_;
}

ClusterState::CommitHealth ClusterState::health() {
  const MutexLock lock{view_mutex_};
  return health_;
}

ClusterState::View ClusterState::await_change(const Records& known, Clock::time_point deadline,
                                              const std::stop_token& stop) {
  MutexLock lock{view_mutex_};
  changed_.wait_until(lock, stop, deadline, [&]() REQUIRES(view_mutex_) { return view_.get() != &known; });
  return view_;
}

void ClusterState::publish(Records records) {
  View made = std::make_shared<const Records>(std::move(records));
  const MutexLock lock{view_mutex_};
  view_.swap(made);
  changed_.notify_all();
}

Result<void> ClusterState::apply(Records records, const Listing& changed) {
  const Revision known = std::exchange(records.revision, changed.revision);
  const auto news = std::ranges::partition_point(
      changed.records, [known](const Record& each) { return each.version <= known; });
  for (const Record& record : std::span{news, changed.records.end()}) {
    if (record.key != kFormatKey) continue;
    if (version_in(record.value.value_or("")) > supported_) outgrown_.request_stop();
    TRY(check_format(record.value.value_or(""), supported_));
  }
  TRY(decode_records(records, {news, changed.records.end()}));
  publish(std::move(records));
  return {};
}

Result<void> ClusterState::reload() { return apply({}, TRY(store_.list(""))); }

Result<void> ClusterState::await_revision(Revision revision) {
  MutexLock viewing{view_mutex_};
  if (changed_.wait_for(viewing, kWatchTimeout,
                        [&]() REQUIRES(view_mutex_) { return view_->revision >= revision; }))
    return {};
  viewing.unlock();
  const MutexLock writing{write_mutex_};
  return view()->revision >= revision ? Result<void>{} : reload();
}

Result<void> ClusterState::catch_up() {
  const Listing format = TRY(store_.list(kFormatKey));
  return await_revision(format.records.empty() ? kAbsent : format.records.front().version);
}

void ClusterState::take_progress(const v1::UnsavedProgress& progress) {
  if (progress.entries().empty()) return;
  const MutexLock lock{write_mutex_};
  Records records = *view();
  for (const v1::UnsavedProgress::Entry& entry : progress.entries()) {
    log_if_failed(decode_progress(records, {entry.key(), entry.record(), entry.version()}));
  }
  publish(std::move(records));
}

Result<ClusterState::View> ClusterState::update(const RecordEdit& edit, Leadership* leadership) {
  return update_all({&edit, 1}, leadership).front();
}

// Whichever caller finds no commit under way makes the next one, for all that wait.
std::vector<Result<ClusterState::View>> ClusterState::update_all(std::span<const RecordEdit> edits,
                                                                 Leadership* leadership) {
  std::deque<Request> own;
  MutexLock lock{queue_mutex_};
  for (const RecordEdit& edit : edits)
    queue_.push_back(&own.emplace_back(edit, leadership, monotonic_now() + kConflictTimeout));
  const auto is_done = [&own] {
    return std::ranges::all_of(own, [](const Request& each) { return each.result.has_value(); });
  };
  while (true) {
    batch_ended_.wait(lock, [&]() REQUIRES(queue_mutex_) { return !has_committer_ || is_done(); });
    if (is_done()) break;
    has_committer_ = true;
    const Requests waiting = queue_;
    lock.unlock();
    Results ended = run_batch(waiting);
    lock.lock();
    for (auto& [request, result] : ended) request->result = std::move(result);
    std::erase_if(queue_, [](const Request* each) { return each->result.has_value(); });
    // One that keeps meeting conflicts must not hold up the rest.
    if (!queue_.empty() && queue_.front() == waiting.front()) std::ranges::rotate(queue_, queue_.begin() + 1);
    has_committer_ = false;
    batch_ended_.notify_all();
  }
  std::vector<Result<View>> results;
  results.reserve(own.size());
  for (Request& request : own) results.push_back(request.result.value_or(cancelled()));
  return results;
}

void ClusterState::note_commit(const Result<Revision>& outcome) {
  const MutexLock lock{view_mutex_};
  if (!outcome && outcome.error().code() == ErrorCode::kRefused) return;
  outcome ? ++health_.commits : ++health_.failures;
  health_.last_error = outcome ? "" : outcome.error().message();
}

ClusterState::Results ClusterState::retry_after_conflict(const Requests& writers, const Records& base,
                                                         Leadership* leadership) {
  const Result<void> caught_up = catch_up();
  // With no other write in between, it was the leader's condition that failed.
  if (caught_up && leadership != nullptr && view()->version_of(kFormatKey) == base.version_of(kFormatKey))
    leadership->give_up();
  Results results;
  for (Request* request : writers) {
    if (!caught_up) {
      results.emplace_back(request, caught_up.error());
    } else if (monotonic_now() > request->deadline) {
      results.emplace_back(request, fail(ErrorCode::kUnavailable, "the store is too busy; try again"));
    }
  }
  return results;
}

ClusterState::Results ClusterState::run_batch(const Requests& waiting) {
  MutexLock lock{write_mutex_};
  const View base = view();
  CommitBatch batch{base};
  // Those that have seen no uncommitted write stand whatever becomes of the commit.
  Results standing;
  Results on_success;
  Requests writers;
  Leadership* leadership = nullptr;
  for (Request* request : waiting) {
    if (request->leadership != nullptr && !request->leadership->holds()) {
      standing.emplace_back(request, fail(ErrorCode::kDenied, "this manager no longer leads"));
      continue;
    }
    const bool had_changes = batch.has_changes();
    const Result<CommitBatch::Admission> added = batch.add(request->edit, this_task().runtime().wall_time());
    if (added && *added == CommitBatch::Admission::kNoRoom) break;
    if (added && *added == CommitBatch::Admission::kWritten) {
      writers.push_back(request);
      if (request->leadership != nullptr) leadership = request->leadership;
    }
    Result<View> result = !added                ? Result<View>{added.error()}
                          : batch.has_changes() ? batch.snapshot()
                                                : base;
    (had_changes || batch.has_changes() ? on_success : standing).emplace_back(request, std::move(result));
  }

  Result<Revision> revision = base->revision;
  if (batch.has_writes()) {
    Transaction transaction = batch.transaction();
    if (leadership != nullptr) leadership->guard(transaction);
    note_commit(revision = store_.commit(transaction));
  }
  if (!revision) {
    lock.unlock();
    if (revision.error().code() == ErrorCode::kRefused) {
      std::ranges::move(retry_after_conflict(writers, *base, leadership), std::back_inserter(standing));
    } else {
      for (Request* request : writers)
        standing.emplace_back(request, revision.error().while_doing("write to the store"));
    }
    return standing;
  }

  log_events(batch.events());
  // After another's write, the watch brings both in their order.
  const bool is_next = *revision <= base->revision + 1;
  if (is_next && batch.has_changes()) {
    publish(std::move(batch).finish(*revision));
    if (on_success.back().second) on_success.back().second = view();
  }
  lock.unlock();
  if (!is_next) log_if_failed(await_revision(*revision));
  for (auto& [request, result] : on_success) {
    // Otherwise its progress is not in the view. That is worth one more try.
    if (is_next || std::ranges::count(writers, request) > 0 ||
        std::exchange(request->has_lost_progress, true))
      standing.emplace_back(request, std::move(result));
  }
  return standing;
}

// Takes in other writers' changes, and our own that were reported as failed but have happened.
void ClusterState::follow(const std::stop_token& stop) {
  for (Revision seen = view()->revision; !stop.stop_requested();) {
    const Result<Listing> changes = store_.watch("", seen, stop);
    if (stop.stop_requested()) return;
    MutexLock lock{write_mutex_};
    Result<void> applied;
    if (!changes || changes->revision > view()->revision)
      applied = changes ? apply(*view(), *changes) : reload();
    if (applied) seen = changes ? changes->revision : view()->revision;
    lock.unlock();
    log_if_failed(applied);
    if ((!applied || !changes) && !sleep_until(monotonic_now() + kFollowRetryPause, stop)) return;
  }
}

}  // namespace drover
