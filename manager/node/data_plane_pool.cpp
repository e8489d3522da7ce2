#include "manager/node/data_plane_pool.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <filesystem>
#include <set>

#include "sparse/base/hash.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// It bounds a process's memory mappings, and how many volumes one crash interrupts.
constexpr rlim_t kMaxInstancesPerPlane = 500;
// Its sockets, and a chain of ten layers.
constexpr rlim_t kDescriptorsPerInstance = 32;
// A detach is often followed by an attach.
constexpr Duration kIdleLifetime = std::chrono::seconds{2};

bool runs_program(int pid, const std::string& program) {
  std::error_code error;
  const bool is_same = std::filesystem::equivalent(fmt::format("/proc/{}/exe", pid), program, error);
  return is_same || error;  // Otherwise each instance might get a process of its own.
}

// It changes when the file is replaced, as by a package upgrade.
std::string file_version_of(const std::string& program) {
  struct stat status{};
  if (::stat(program.c_str(), &status) != 0) return "";
  return fmt::format("{} {} {}.{}", status.st_dev, status.st_ino, status.st_mtim.tv_sec,
                     status.st_mtim.tv_nsec);
}

std::size_t instances_per_plane() {
  rlimit limit{};
  if (::getrlimit(RLIMIT_NOFILE, &limit) != 0) return kMaxInstancesPerPlane;
  return std::clamp<rlim_t>(limit.rlim_max / kDescriptorsPerInstance, 1, kMaxInstancesPerPlane);
}

// The end of a data plane's name. It stands for what the process inherits, such as keys and allowed paths.
std::string settings_suffix(const AgentOptions& options) {
  std::set<std::string_view> variables;
  for (char** each = environ; *each != nullptr; ++each) {
    const std::string name = to_lower(std::string_view{*each}.substr(0, std::string_view{*each}.find('=')));
    if (name.starts_with("drover_") || name.starts_with("aws_") || name.ends_with("_proxy") || name == "home")
      variables.insert(*each);
  }
  const std::string settings =
      fmt::format("{}\n{}\n{}", options.insecure, options.cgroup, fmt::join(variables, "\n"));
  return fmt::format(".{:08x}", checksum64(bytes_of(settings)) >> 32U);
}

}  // namespace

DataPlanePool::Plane DataPlanePool::add(Plane plane) {
  entries_[plane->name()] = {plane, file_version_of(options_.engine_program)};
  tasks_.spawn(std::bind_front(supervise_, plane));
  return plane;
}

DataPlanePool::Plane DataPlanePool::adopt(const std::string& name, const v1::ProcessInfo& process) {
  const bool is_current =
      name.ends_with(settings_suffix(options_)) && runs_program(process.pid(), options_.engine_program);
  const MutexLock lock{mutex_};
  Plane plane = add(std::make_shared<DataPlaneProcess>(processes_, name, process.pid(), is_current));
  if (process.state() == v1::ProcessInfo::RUNNING) plane->note_ready();
  return plane;
}

Result<DataPlanePool::Plane> DataPlanePool::launch() {
  const std::string name = fmt::format("{}{:08x}{}", DataPlaneProcess::kNamePrefix, random_number() >> 32U,
                                       settings_suffix(options_));
  std::vector<std::string> arguments{options_.engine_program, "data-plane",
                                     "--listen=" + text_of(DataPlaneProcess::socket_of(processes_, name))};
  if (options_.insecure) arguments.emplace_back("--insecure");
  const int pid = TRY(processes_.start({name, std::move(arguments), options_.cgroup}));
  return add(std::make_shared<DataPlaneProcess>(processes_, name, pid, true));
}

Result<DataPlanePool::Plane> DataPlanePool::acquire() {
  const MutexLock lock{mutex_};
  const std::string installed = file_version_of(options_.engine_program);
  for (auto& [name, entry] : entries_) {
    const bool is_outdated = !installed.empty() && entry.program_version != installed;
    if (entry.uses >= instances_per_plane() || !entry.plane->is_current() || is_outdated) continue;
    ++entry.uses;
    return entry.plane;
  }
  return launch();
}

void DataPlanePool::retain(const Plane& plane) {
  const MutexLock lock{mutex_};
  if (const auto found = entries_.find(plane->name()); found != entries_.end()) ++found->second.uses;
}

void DataPlanePool::release(const Plane& plane) {
  const MutexLock lock{mutex_};
  const auto found = entries_.find(plane->name());
  if (found == entries_.end() || --found->second.uses > 0) return;
  found->second.idle_since = monotonic_now();
  tasks_.spawn([this, name = plane->name()](const std::stop_token& stop) {
    if (sleep_until(monotonic_now() + kIdleLifetime, stop)) stop_if_idle(name);
  });
}

void DataPlanePool::retire(const std::string& name) {
  const Plane plane = entries_.extract(name).mapped().plane;
  plane->note_ended();
  processes_.stop(plane->name());
}

void DataPlanePool::stop_if_idle(const std::string& name) {
  const MutexLock lock{mutex_};
  const auto found = entries_.find(name);
  if (found != entries_.end() && found->second.uses == 0 &&
      monotonic_now() - found->second.idle_since >= kIdleLifetime)
    retire(name);
}

std::vector<std::string> DataPlanePool::stop_unused() {
  const MutexLock lock{mutex_};
  std::vector<std::string> unused;
  for (const auto& [name, entry] : entries_) {
    if (entry.uses == 0) unused.push_back(name);
  }
  for (const std::string& name : unused) retire(name);
  return unused;
}

std::optional<std::string> DataPlanePool::follow_process(const std::string& name) {
  const MutexLock lock{mutex_};
  const auto found = entries_.find(name);
  if (found == entries_.end()) return std::nullopt;
  const Plane plane = found->second.plane;
  const std::optional<v1::ProcessInfo> process = processes_.find(name);
  if (process && process->state() == v1::ProcessInfo::RUNNING) plane->note_ready();
  if (process && process->state() != v1::ProcessInfo::EXITED) return std::nullopt;

  retire(name);
  return process ? process->error() : "its process was stopped";
}

}  // namespace drover
