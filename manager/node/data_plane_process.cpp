#include "manager/node/data_plane_process.h"

#include <csignal>

#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

constexpr Duration kAnswerTimeout = std::chrono::seconds{15};
// A controller that is still there after this many answers has hung, and keeps its volume from serving.
constexpr int kProbesOfClosingController = 4;
constexpr BackoffPolicy kCallBackoff{std::chrono::milliseconds{10}, std::chrono::seconds{1}};
// The agent may have been paused together with the data plane, so one long silence proves nothing.
constexpr int kProbes = 3;

}  // namespace

void DataPlaneProcess::note_ended() {
  ended_.request_stop();
  settled_.set();
}

void DataPlaneProcess::kill(std::string_view why) {
  log_warning("killing {}: {}", name_, why);
  // It cannot end while a thread waits for a disk.
  is_current_ = false;
  processes_.signal(name_, SIGKILL);
}

Result<v1::InstanceStatuses> DataPlaneProcess::list(const std::stop_token& stop) {
  const NestedStop until{stop, ended_.get_token()};
  processes_.signal(name_, SIGCONT);
  for (int probe = 1;; ++probe) {
    const Clock::time_point deadline = monotonic_now() + kAnswerTimeout / kProbes;
    settled_.wait(until.token(), deadline);
    Result<v1::InstanceStatuses> listed = client_.until(until.token()).list(kAnswerTimeout / kProbes);
    if (listed || !sleep_until(deadline, until.token())) return listed;
    if (probe < kProbes) continue;
    kill(listed.error().message());
    return listed;
  }
}

Result<void> DataPlaneProcess::start_instance(const v1::InstanceSpec& spec, const std::stop_token& stop) {
  const NestedStop until{stop, ended_.get_token()};
  settled_.wait(until.token(), monotonic_now() + kAnswerTimeout);
  return client_.until(until.token()).start(spec);
}

// A replica may wait for its disk for any time. To kill the process for that would also stop the controllers
// that serve from other nodes' replicas.
void DataPlaneProcess::stop_instance(const std::string& name, bool is_controller,
                                     const std::stop_token& stop) {
  const NestedStop until{stop, ended_.get_token()};
  processes_.signal(name_, SIGCONT);
  const Task prober{[&](const std::stop_token& closed) {
    for (int probe = 1; sleep_until(monotonic_now() + kAnswerTimeout, closed); ++probe) {
      if (list(closed) && is_controller && probe == kProbesOfClosingController)
        kill(name + " does not close");
    }
  }};
  v1::InstanceName request;
  request.set_name(name);
  for (Backoff backoff{kCallBackoff};;) {
    const Result<void> closed = client_.until(until.token()).stop(request);
    if (closed || !backoff.wait(until.token())) return;
    if (closed.error().code() != ErrorCode::kUnavailable) log_if_failed(closed);
  }
}

void DataPlaneProcess::watch(const std::function<void(const v1::InstanceStatuses&)>& on_change,
                             const std::stop_token& stop) {
  const NestedStop until{stop, ended_.get_token()};
  v1::InstanceFilter filter;
  filter.set_only_files_lost(true);
  for (Backoff backoff{kCallBackoff}; settled_.wait(until.token()) && backoff.wait(until.token());)
    std::ignore = client_.until(until.token()).watch(filter, on_change);
}

}  // namespace drover
