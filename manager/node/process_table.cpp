#include "manager/node/process_table.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/stat.h>

#include <csignal>
#include <filesystem>
#include <fstream>

#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

constexpr Duration kStopTimeout = std::chrono::seconds{15};
constexpr int kStartingCheckMilliseconds = 1;
constexpr int kStoppingCheckMilliseconds = 500;
constexpr std::uintmax_t kLargestProcessLog = kMiB;
constexpr std::uintmax_t kLargestNodeLog = 8 * kMiB;

std::uintmax_t size_of(const std::string& path) {
  std::error_code error;
  const std::uintmax_t size = stdfs::file_size(path, error);
  return error ? 0 : size;
}

}  // namespace

ProcessTable::ProcessTable(const std::string& data_directory, Listener on_change)
    : run_directory_{data_directory + "/run/"},
      log_path_{data_directory + "/processes.log"},
      on_change_{std::move(on_change)},
      nudges_{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)} {}

void ProcessTable::stop_watching() {
  watcher_.request_stop();
  nudge();
  watcher_ = {};
}

void ProcessTable::nudge() const { ::eventfd_write(nudges_.get(), 1); }

void ProcessTable::add(const std::string& name, ChildProcess process, const std::string& address,
                       bool is_controller, const std::string& volume) {
  Entry& entry = entries_[name] = {.is_controller = is_controller, .volume = volume};
  entry.info.set_pid(process.pid());
  entry.info.set_address(address);
  entry.process = std::move(process);
  nudge();
}

Result<void> ProcessTable::adopt() {
  if (!nudges_) return fail(ErrorCode::kIo, "out of file descriptors");
  TRY(make_directories(real_file_system(), run_directory_));
  const std::scoped_lock lock{mutex_};
  for (const std::string& name : TRY(real_file_system().list(run_directory_))) {
    std::optional<ChildProcess> process = TRY(ChildProcess::adopt(run_directory_ + name + "/lock"));
    if (!process) {
      close_folder(name);
      continue;
    }
    std::string address;
    bool is_controller = false;
    std::string volume;
    // Only the first release's processes have this file.
    std::ifstream{run_directory_ + name + "/address"} >> address >> is_controller >> volume;
    const LogScope scope{{volume}};
    log_info("adopted {}, which is process {}", name, process->pid());
    add(name, std::move(*process), address, is_controller, volume);
    if (std::error_code error; stdfs::exists(run_directory_ + name + "/ready", error))
      entries_.at(name).info.set_state(v1::ProcessInfo::RUNNING);
  }
  watcher_ = std::jthread{std::bind_front(&ProcessTable::watch, this)};
  return {};
}

Result<int> ProcessTable::start(Launch launch) {
  const std::scoped_lock lock{mutex_};
  const std::string folder = run_directory_ + launch.name;
  // None of it need survive a power cut, since the process does not.
  if (::mkdir(folder.c_str(), S_IRWXU) != 0) return fail_errno(errno, "make {}", folder);
  launch.arguments.push_back("--ready-file=" + folder + "/ready");
  launch.arguments.emplace_back("--watch-ready-file");
  add(launch.name,
      TRY(ChildProcess::start(std::move(launch.arguments), folder + "/lock", folder + "/log", launch.cgroup)),
      "", false, "");
  return entries_.at(launch.name).info.pid();
}

bool ProcessTable::stop_locked(const std::string& name) {
  const auto found = entries_.find(name);
  if (found == entries_.end()) return false;
  Entry& entry = found->second;
  if (!entry.process) {
    entries_.erase(found);
    return false;
  }
  if (entry.info.state() == v1::ProcessInfo::STOPPING) return true;
  entry.info.set_state(v1::ProcessInfo::STOPPING);
  entry.kill_at = Clock::now() + kStopTimeout;
  entry.process->signal(SIGTERM);
  entry.process->signal(SIGCONT);
  nudge();
  return true;
}

bool ProcessTable::stop(const std::string& name) {
  const std::scoped_lock lock{mutex_};
  return stop_locked(name);
}

void ProcessTable::await_end(const std::string& name) {
  std::unique_lock lock{mutex_};
  ended_.wait(lock, [&] { return !entries_.contains(name); });
}

void ProcessTable::signal(const std::string& name, int number) {
  const std::scoped_lock lock{mutex_};
  if (const auto found = entries_.find(name); found != entries_.end()) {
    if (const std::optional<ChildProcess>& process = found->second.process) process->signal(number);
  }
}

void ProcessTable::trim_logs() {
  const std::scoped_lock lock{mutex_};
  for (const auto& [name, entry] : entries_) {
    const std::string log = run_directory_ + name + "/log";
    if (size_of(log) <= kLargestProcessLog) continue;
    archive_log(name);
    std::error_code ignored;
    stdfs::resize_file(log, 0, ignored);
  }
}

std::optional<v1::ProcessInfo> ProcessTable::find(const std::string& name) {
  const std::scoped_lock lock{mutex_};
  const auto found = entries_.find(name);
  return found == entries_.end() ? std::nullopt : std::optional{found->second.info};
}

void ProcessTable::stop_all(bool controllers_only) {
  std::unique_lock lock{mutex_};
  std::vector<std::string> names;
  for (const auto& [name, entry] : entries_) {
    if (entry.is_controller || !controllers_only) names.push_back(name);
  }
  for (const std::string& name : names) stop_locked(name);
  for (const std::string& name : names) ended_.wait(lock, [&] { return !entries_.contains(name); });
}

std::map<std::string, v1::ProcessInfo> ProcessTable::list() {
  const std::scoped_lock lock{mutex_};
  std::map<std::string, v1::ProcessInfo> listed;
  for (const auto& [name, entry] : entries_) listed[name] = entry.info;
  return listed;
}

std::string ProcessTable::archive_log(const std::string& name) {
  const std::string own_log = run_directory_ + name + "/log";
  std::error_code ignored;
  if (size_of(log_path_) > kLargestNodeLog) stdfs::rename(log_path_, log_path_ + ".old", ignored);
  std::ifstream from{own_log};
  from.seekg(static_cast<std::streamoff>(size_of(own_log) - std::min(size_of(own_log), kLargestNodeLog)));
  std::ofstream to{log_path_, std::ios::app};
  std::string last;
  for (std::string line; std::getline(from, line); last = line) to << log_line_of_process(name, line) << '\n';
  return last;
}

std::string ProcessTable::close_folder(const std::string& name) {
  std::string last = archive_log(name);
  std::error_code ignored;
  stdfs::remove_all(run_directory_ + name, ignored);
  return last;
}

void ProcessTable::note_exit(const std::string& name) {
  Entry& entry = entries_.at(name);
  const int signal = entry.process ? entry.process->reap() : 0;
  const std::string last_line = close_folder(name);
  if (entry.info.state() == v1::ProcessInfo::STOPPING) {
    entries_.erase(name);
    return ended_.notify_all();
  }
  entry.process.reset();
  entry.info.set_state(v1::ProcessInfo::EXITED);
  entry.info.set_error(signal == 0 ? "its process ended"
                                   : fmt::format("its process was killed by signal {}", signal));
  if (const auto failure = failure_in_log_line("drover-engine", last_line)) entry.info.set_error(*failure);
  const LogScope scope{{entry.volume}};
  log_warning("{}: {}", name, entry.info.error());
}

void ProcessTable::watch(const std::stop_token& stop) {
  std::unique_lock lock{mutex_};
  while (!stop.stop_requested()) {
    // Only this thread closes a process's descriptor, so the list holds while the lock is let go.
    std::vector<pollfd> watched{{.fd = nudges_.get(), .events = POLLIN}};
    std::vector<std::string> names{""};
    int timeout = -1;
    for (const auto& [name, entry] : entries_) {
      if (!entry.process) continue;
      watched.push_back({.fd = entry.process->descriptor(), .events = POLLIN});
      names.push_back(name);
      if (entry.info.state() == v1::ProcessInfo::STOPPING && timeout < 0)
        timeout = kStoppingCheckMilliseconds;
      if (entry.info.state() == v1::ProcessInfo::STARTING) timeout = kStartingCheckMilliseconds;
    }
    lock.unlock();
    ::poll(watched.data(), watched.size(), timeout);
    eventfd_t count = 0;
    ::eventfd_read(nudges_.get(), &count);
    std::vector<std::string> changed;
    lock.lock();
    for (std::size_t index = 1; index < names.size(); ++index) {
      Entry& entry = entries_.at(names[index]);
      std::error_code error;
      if (watched[index].revents != 0) {
        note_exit(names[index]);
        changed.push_back(names[index]);
      } else if (entry.process && Clock::now() >= entry.kill_at) {
        entry.process->signal(SIGKILL);
      } else if (entry.info.state() == v1::ProcessInfo::STARTING &&
                 stdfs::exists(run_directory_ + names[index] + "/ready", error)) {
        entry.info.set_state(v1::ProcessInfo::RUNNING);
        changed.push_back(names[index]);
      }
    }
    lock.unlock();
    for (const std::string& name : changed) on_change_(name);
    lock.lock();
  }
}

}  // namespace drover
