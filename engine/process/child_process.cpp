#include "engine/process/child_process.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <cerrno>
#include <csignal>
#include <tuple>

namespace drover {
namespace {

constexpr int kLockDescriptor = 3;
constexpr int kFallbackDescriptorLimit = 65536;

Fd open_process(int pid) { return Fd{static_cast<int>(::syscall(SYS_pidfd_open, pid, 0))}; }

// Between fork and exec, only calls that are safe in a signal handler.
[[noreturn]] void become(char* const* arguments, int input, int lock, int log, int cgroup) {
  const bool has_moved = cgroup < 0 || ::write(cgroup, "0", 1) == 1;
  ::setsid();  // A Ctrl-C that is meant for the agent must not stop volumes.
  sigset_t none;
  ::sigemptyset(&none);
  ::pthread_sigmask(SIG_SETMASK, &none, nullptr);
  ::dup2(input, STDIN_FILENO);
  ::dup2(log, STDOUT_FILENO);
  ::dup2(log, STDERR_FILENO);
  ::dup2(lock, kLockDescriptor);
  ::fcntl(kLockDescriptor, F_SETFD, 0);
  // Closing any descriptor of a file drops its lock, so this comes first.
  if (lock != kLockDescriptor) ::close(lock);
  const struct flock whole{.l_type = F_WRLCK, .l_whence = SEEK_SET};
  if (has_moved && ::fcntl(kLockDescriptor, F_SETLK, &whole) == 0) {
    if (::close_range(kLockDescriptor + 1, ~0U, 0) != 0) {
      for (int fd = kLockDescriptor + 1; fd < kFallbackDescriptorLimit; ++fd) ::close(fd);
    }
    ::execvp(arguments[0], arguments);
  }
  constexpr std::string_view kComplaint = "the program could not be run, or moved to its cgroup\n";
  std::ignore = ::write(STDERR_FILENO, kComplaint.data(), kComplaint.size());
  ::_exit(1);
}

Result<Fd> open_cgroup(const std::string& folder) {
  ::mkdir(folder.c_str(), 0755);
  return open_descriptor(folder + "/cgroup.procs", O_WRONLY);
}

// Zero if there is none.
Result<int> holder_of(const Fd& file, const std::string& path) {
  struct flock whole{.l_type = F_WRLCK, .l_whence = SEEK_SET};
  if (::fcntl(file.get(), F_GETLK, &whole) != 0) return fail_errno(errno, "test the lock on {}", path);
  if (whole.l_type == F_UNLCK) return 0;
  if (whole.l_pid > 0) return whole.l_pid;
  return fail(ErrorCode::kRefused, "{} is held by a process in another PID namespace", path);
}

}  // namespace

Result<ChildProcess> ChildProcess::start(std::vector<std::string> arguments, const std::string& lock,
                                         const std::string& log, const std::string& cgroup) {
  std::vector<char*> pointers(arguments.size() + 1);
  for (std::size_t index = 0; index < arguments.size(); ++index) pointers[index] = arguments[index].data();
  const Fd input = TRY(open_descriptor("/dev/null", O_RDONLY));
  const Fd lock_file = TRY(open_descriptor(lock, O_RDWR | O_CREAT));
  const Fd log_file = TRY(open_descriptor(log, O_WRONLY | O_CREAT | O_APPEND));
  const Fd members = cgroup.empty() ? Fd{} : TRY(open_cgroup(cgroup));
  const pid_t child = ::fork();
  if (child < 0) return fail_errno(errno, "start {}", arguments.front());
  if (child == 0) become(pointers.data(), input.get(), lock_file.get(), log_file.get(), members.get());
  if (Fd handle = open_process(child)) return ChildProcess{child, std::move(handle)};
  const Error error = fail_errno(errno, "watch a process, which needs Linux 5.4");
  ::kill(child, SIGKILL);
  ::waitpid(child, nullptr, 0);
  return error;
}

Result<std::optional<ChildProcess>> ChildProcess::adopt(const std::string& lock) {
  const Fd file = TRY(open_descriptor(lock, O_RDWR | O_CREAT));
  const int pid = TRY(holder_of(file, lock));
  if (pid == 0) return std::nullopt;
  Fd handle = open_process(pid);
  const int failure = errno;
  // It may have ended meanwhile, and another have taken its number.
  if (TRY(holder_of(file, lock)) != pid) return std::nullopt;
  if (!handle) return fail_errno(failure, "watch process {}", pid);
  return ChildProcess{pid, std::move(handle)};
}

void ChildProcess::signal(int number) const {
  ::syscall(SYS_pidfd_send_signal, handle_.get(), number, nullptr, 0);
}

int ChildProcess::reap() const {
  siginfo_t ending{};
  if (::waitid(P_PIDFD, handle_.get(), &ending, WEXITED | WNOHANG) != 0) return 0;
  return ending.si_code == CLD_EXITED ? 0 : ending.si_status;
}

}  // namespace drover
