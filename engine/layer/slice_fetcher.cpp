#include "engine/layer/slice_fetcher.h"

#include <vector>

namespace drover {
namespace {

// Readers ask again for what does not fit.
constexpr std::size_t kMostPending = 256;
// Well below any timeout by which a controller would take the replica for hung.
constexpr Duration kLongestWait = std::chrono::milliseconds{500};
// About the time that a guest takes to ask for the next slice.
constexpr Duration kBusyAfterwards = std::chrono::milliseconds{5};

Error unfetched(const std::string& why) {
  return fail(ErrorCode::kNotFound, "the data has not come from the source{}{}", why.empty() ? "" : ": ",
              why);
}

}  // namespace

const SliceFetcher::Pending& SliceFetcher::start(std::uint64_t slice) {
  if (const auto found = pending_.find(slice); found != pending_.end()) return found->second;
  const Future<Result<void>> ended;
  workers_.post([this, slice, ended] {
    const Result<void> outcome = stop_.stop_requested() ? cancelled() : fetch_(slice, stop_.get_token());
    note_outcome(outcome);
    const MutexLock lock{mutex_};
    pending_.erase(slice);
    last_ended_ = monotonic_now();
    ended.set(outcome);
  });
  return pending_[slice] = {monotonic_now(), ended};
}

Result<void> SliceFetcher::get(std::span<const std::uint64_t> slices) {
  if (slices.empty()) return {};
  std::vector<Future<Result<void>>> awaited;
  MutexLock lock{mutex_};
  for (const std::uint64_t slice : slices) {
    if (pending_.size() < kMostPending || pending_.contains(slice)) awaited.push_back(start(slice).outcome);
  }
  Clock::time_point deadline = monotonic_now() + (trouble_.empty() ? kLongestWait : Duration{});
  for (const auto& [slice, each] : pending_) deadline = std::min(deadline, each.began + kLongestWait);
  lock.unlock();
  for (const auto& outcome : awaited) {
    if (!outcome.wait({}, deadline)) return unfetched(trouble());
    if (outcome.get()) continue;
    const Error& error = outcome.get().error();
    return error.code() == ErrorCode::kNoSpace ? error : unfetched(error.message());
  }
  return awaited.size() == slices.size() ? Result<void>{} : unfetched(trouble());
}

bool SliceFetcher::is_busy() {
  const MutexLock lock{mutex_};
  return !pending_.empty() || monotonic_now() - last_ended_ < kBusyAfterwards;
}

std::string SliceFetcher::trouble() {
  const MutexLock lock{mutex_};
  return trouble_;
}

void SliceFetcher::note_outcome(const Result<void>& outcome) {
  const MutexLock lock{mutex_};
  trouble_ = outcome || outcome.error().code() == ErrorCode::kNoSpace ? "" : outcome.error().message();
}

}  // namespace drover
