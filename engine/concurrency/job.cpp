#include "engine/concurrency/job.h"

#include <tuple>

namespace drover {

Job::Job(std::function<Result<void>(Job&, const std::stop_token&)> work)
    : thread_{[this, work = std::move(work)](const std::stop_token& stop) mutable {
        Result<void> outcome = work(*this, stop);
        work = nullptr;  // Whatever it holds is free by the time that a waiter goes on.
        const MutexLock lock{mutex_};
        status_.outcome = std::move(outcome);
        ended_.notify_all();
      }} {}

void Job::report(Progress progress) {
  const MutexLock lock{mutex_};
  status_.progress = {std::max(progress.done, status_.progress.done), progress.total};
}

void Job::note(std::string text) {
  const MutexLock lock{mutex_};
  status_.note = std::move(text);
}

Job::Status Job::status() {
  const MutexLock lock{mutex_};
  return status_;
}

Result<void> Job::wait(const std::stop_token& stop) {
  MutexLock lock{mutex_};
  ended_.wait(lock, stop, [this] { return status_.outcome.has_value(); });
  return status_.outcome.value_or(cancelled());
}

void Job::cancel() {
  thread_.request_stop();
  std::ignore = wait();
}

}  // namespace drover
