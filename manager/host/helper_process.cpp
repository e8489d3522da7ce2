#include "manager/host/helper_process.h"

#include <poll.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <thread>

#include "engine/process/child_process.h"
#include "engine/process/io_path_process.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

constexpr Duration kStartTimeout = std::chrono::seconds{30};
constexpr int kStartCheckMilliseconds = 5;

bool has_ended(const ChildProcess& process, int milliseconds) {
  pollfd watched{.fd = process.descriptor(), .events = POLLIN};
  return ::poll(&watched, 1, milliseconds) > 0;
}

Result<void> await_ready(const ChildProcess& process, const HelperFolder& folder) {
  const Clock::time_point deadline = Clock::now() + kStartTimeout;
  for (std::error_code error; !std::filesystem::exists(folder.ready(), error);) {
    if (!has_ended(process, kStartCheckMilliseconds) && Clock::now() < deadline) continue;
    process.signal(SIGKILL);
    std::string complaint = "it timed out";
    std::getline(std::ifstream{folder.log()}, complaint);
    return Error{ErrorCode::kUnavailable, complaint};
  }
  return {};
}

}  // namespace

Result<void> start_helper(const std::vector<std::string>& arguments, const HelperFolder& folder,
                          const std::string& cgroup) {
  become_io_flusher();  // For nbdfuse to inherit.
  ChildProcess helper = TRY(ChildProcess::start(arguments, folder.lock(), folder.log(), cgroup));
  Result<void> ready = await_ready(helper, folder).while_doing("start " + arguments.front());
  std::thread{[process = std::move(helper)] {
    while (!has_ended(process, -1)) {
    }
    process.reap();
  }}.detach();
  return ready;
}

}  // namespace drover
