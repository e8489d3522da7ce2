#include "engine/layer/slice_fetcher.h"

#include <vector>

#include "engine/concurrency/io_scheduler.h"

namespace drover {
namespace {

// Readers ask again for what does not fit.
constexpr std::size_t kMaxPending = 256;
// Well below any timeout by which a controller would take the replica for hung.
constexpr Duration kLongestWait = std::chrono::milliseconds{500};
// About the time that a guest takes to ask for the next slice.
constexpr Duration kBusyAfterwards = std::chrono::milliseconds{5};

IoOutcome unfetched(const std::string& why) {
  return IoOutcome::needs_source(fail(ErrorCode::kUnavailable, "the data has not come from the source{}{}",
                                      why.empty() ? "" : ": ", why));
}

}  // namespace

const SliceFetcher::Pending& SliceFetcher::start(std::uint64_t slice) {
  if (const auto found = pending_.find(slice); found != pending_.end()) return found->second;
  const Future<Result<void>> ended;
  workers_.post([this, slice, ended] {
    const IoClassScope awaited_by_a_reader{IoClass::kForeground};
    const Result<void> outcome = stop_.stop_requested() ? cancelled() : fetch_(slice, stop_.get_token());
    note_outcome(outcome);
    const MutexLock lock{mutex_};
    pending_.erase(slice);
    last_ended_ = monotonic_now();
    ended.set(outcome);
  });
  return pending_[slice] = {monotonic_now(), ended};
}

IoOutcome SliceFetcher::get(std::span<const std::uint64_t> slices) {
  if (slices.empty()) return IoOutcome::applied();
  std::vector<Future<Result<void>>> awaited;
  MutexLock lock{mutex_};
  for (const std::uint64_t slice : slices) {
    if (pending_.size() < kMaxPending || pending_.contains(slice)) awaited.push_back(start(slice).outcome);
  }
  Clock::time_point deadline = monotonic_now() + (last_error_.empty() ? kLongestWait : Duration{});
  for (const auto& [slice, each] : pending_) deadline = std::min(deadline, each.began + kLongestWait);
  lock.unlock();
  for (const auto& outcome : awaited) {
    if (!outcome.wait({}, deadline)) return unfetched(last_error());
    if (outcome.get()) continue;
    const Error& error = outcome.get().error();
    return error.code() == ErrorCode::kNoSpace ? IoOutcome::rejected(error) : unfetched(error.message());
  }
  return awaited.size() == slices.size() ? IoOutcome::applied() : unfetched(last_error());
}

bool SliceFetcher::is_busy() {
  const MutexLock lock{mutex_};
  return !pending_.empty() || monotonic_now() - last_ended_ < kBusyAfterwards;
}

std::string SliceFetcher::last_error() {
  const MutexLock lock{mutex_};
  return last_error_;
}

void SliceFetcher::note_outcome(const Result<void>& outcome) {
  const MutexLock lock{mutex_};
  last_error_ = outcome || outcome.error().code() == ErrorCode::kNoSpace ? "" : outcome.error().message();
  fetches_.notify();
}

}  // namespace drover
