#include "engine/process/subprocess.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <filesystem>
#include <iterator>
#include <sstream>

#include "sparse/base/fd.h"

namespace drover {
namespace {

constexpr int kCouldNotRun = 127;
constexpr std::size_t kMaxOutputBytes = 2048;

[[noreturn]] void become(char* const* arguments, int output) {
  sigset_t none;
  ::sigemptyset(&none);
  ::pthread_sigmask(SIG_SETMASK, &none, nullptr);
  ::prctl(PR_SET_PDEATHSIG, SIGKILL);
  ::dup2(output, STDOUT_FILENO);
  ::dup2(output, STDERR_FILENO);
  ::close_range(STDERR_FILENO + 1, ~0U, 0);
  ::execvp(arguments[0], arguments);
  ::_exit(kCouldNotRun);
}

std::string read_until_closed(int fd) {
  std::string output;
  std::array<char, 512> chunk{};
  for (ssize_t count = 0; (count = TEMP_FAILURE_RETRY(::read(fd, chunk.data(), chunk.size()))) > 0;) {
    if (output.size() < kMaxOutputBytes) output.append(chunk.data(), count);
  }
  return output;
}

}  // namespace

std::string on_one_line(const std::string& output) {
  using Words = std::istream_iterator<std::string>;
  std::istringstream text{output};
  return fmt::format("{}", fmt::join(Words{text}, Words{}, " "));
}

Result<ProgramOutcome> run_for_output(std::vector<std::string> arguments, const std::stop_token& stop) {
  std::vector<char*> pointers;
  pointers.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);
  const std::string& program = arguments.front();

  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) return fail_errno(errno, "run {}", program);
  const Fd reading{ends[0]};
  Fd writing{ends[1]};
  const pid_t child = ::fork();
  if (child < 0) return fail_errno(errno, "run {}", program);
  if (child == 0) become(pointers.data(), writing.get());
  writing = Fd{};

  std::string output;
  {
    const std::stop_callback end_child{stop, [child] { ::kill(child, SIGKILL); }};
    output = read_until_closed(reading.get());
  }
  int status = 0;
  if (TEMP_FAILURE_RETRY(::waitpid(child, &status, 0)) < 0) return fail_errno(errno, "wait for {}", program);
  if (stop.stop_requested()) return cancelled();
  if (WIFEXITED(status) && WEXITSTATUS(status) == kCouldNotRun) {
    return fail(ErrorCode::kIo, "{} is needed, but is not installed", program);
  }
  if (WIFEXITED(status)) return ProgramOutcome{WEXITSTATUS(status), std::move(output)};
  return fail(ErrorCode::kIo, "{} was killed by signal {}: {}", program, WTERMSIG(status),
              on_one_line(output));
}

Result<void> run_program(std::vector<std::string> arguments, const std::stop_token& stop) {
  const std::string program = arguments.front();
  const auto [status, output] = TRY(run_for_output(std::move(arguments), stop));
  return status == 0 ? Result<void>{} : fail(ErrorCode::kIo, "{} failed: {}", program, on_one_line(output));
}

void add_system_folders_to_path() {
  const char* path = std::getenv("PATH");
  ::setenv("PATH", fmt::format("{}:/usr/sbin:/sbin", path == nullptr ? "/usr/bin:/bin" : path).c_str(), 1);
}

Result<std::string> find_sibling_program(const std::string& name) {
  std::error_code error;
  std::string path = std::filesystem::read_symlink("/proc/self/exe", error).replace_filename(name);
  if (::access(path.c_str(), X_OK) != 0) return fail_errno(errno, "find {}", path);
  return path;
}

}  // namespace drover
