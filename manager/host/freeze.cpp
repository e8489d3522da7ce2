#include "manager/host/freeze.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/wait.h>

#include <array>
#include <csignal>

#include "manager/host/block_devices.h"

namespace drover {
namespace {

constexpr int kLongestFreezeMilliseconds = 60'000;

// After a fork, so only calls that are safe in a signal handler. Its parent ends it if all goes well.
[[noreturn]] void stand_by(int filesystem, int lifeline) {
  ::setsid();
  ::dup2(filesystem, STDOUT_FILENO);
  ::dup2(lifeline, STDIN_FILENO);
  ::close_range(STDERR_FILENO, ~0U, 0);
  pollfd parent{.fd = STDIN_FILENO, .events = POLLIN};
  for (bool has_died = false; !has_died; ::ioctl(STDOUT_FILENO, FITHAW, 0))
    has_died = ::poll(&parent, 1, kLongestFreezeMilliseconds) != 0;
  ::_exit(0);
}

}  // namespace

Result<void> while_frozen(const std::string& path, const std::function<Result<void>()>& work) {
  const Fd filesystem = TRY(open_descriptor(path, O_RDONLY | O_DIRECTORY));
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) return fail_errno(errno, "freeze {}", path);
  const Fd lifeline{ends[0]};
  const Fd held{ends[1]};
  const pid_t guard = ::fork();
  if (guard < 0) return fail_errno(errno, "freeze {}", path);
  if (guard == 0) {
    ::close(held.get());
    stand_by(filesystem.get(), lifeline.get());
  }
  const bool is_ours = ::ioctl(filesystem.get(), FIFREEZE, 0) == 0;
  Result<void> outcome = is_ours || errno == EBUSY ? work() : fail_errno(errno, "freeze {}", path);
  if (is_ours) ::ioctl(filesystem.get(), FITHAW, 0);
  ::kill(guard, SIGKILL);
  ::waitpid(guard, nullptr, 0);
  return outcome;
}

void thaw(const std::string& path) {
  if (const Result<Fd> filesystem = open_descriptor(path, O_RDONLY | O_DIRECTORY))
    ::ioctl(filesystem->get(), FITHAW, 0);
}

}  // namespace drover
