#include "manager/node/data_plane_pool.h"

#include <filesystem>

#include "sparse/base/random.h"

namespace drover {
namespace {

// It bounds a process's open files and memory mappings, and how many volumes one crash interrupts.
constexpr std::size_t kMaxInstancesPerPlane = 500;
// A detach is often followed by an attach.
constexpr Duration kIdleLifetime = std::chrono::seconds{2};

bool runs_program(int pid, const std::string& program) {
  std::error_code error;
  const bool is_same = std::filesystem::equivalent(fmt::format("/proc/{}/exe", pid), program, error);
  return is_same || error;  // Otherwise each instance might get a process of its own.
}

}  // namespace

DataPlanePool::Plane DataPlanePool::add(Plane plane) {
  entries_[plane->name()] = {plane};
  tasks_.spawn(std::bind_front(supervise_, plane));
  return plane;
}

Result<DataPlanePool::Plane> DataPlanePool::adopt(const std::string& name, const v1::ProcessInfo& process) {
  const HostPort address = TRY(parse_host_port(process.address()));
  ports_.reserve(address.port);
  const MutexLock lock{mutex_};
  Plane plane = add(std::make_shared<DataPlaneProcess>(processes_, name, address, process.pid(),
                                                       runs_program(process.pid(), options_.engine_program)));
  if (process.state() == v1::ProcessInfo::RUNNING) plane->note_ready();
  return plane;
}

Result<DataPlanePool::Plane> DataPlanePool::launch() {
  const HostPort address = TRY(ports_.take("127.0.0.1"));
  const std::string name = fmt::format("{}{:08x}", DataPlaneProcess::kNamePrefix, random_number() >> 32U);
  std::vector<std::string> arguments{options_.engine_program, "data-plane", "--listen=" + address.text()};
  if (options_.insecure) arguments.emplace_back("--insecure");
  const Result<int> pid = processes_.start({name, address.text(), std::move(arguments), options_.cgroup});
  if (!pid) ports_.release(address.port);
  return add(std::make_shared<DataPlaneProcess>(processes_, name, address, TRY(pid), true));
}

Result<DataPlanePool::Plane> DataPlanePool::acquire() {
  const MutexLock lock{mutex_};
  for (auto& [name, entry] : entries_) {
    if (entry.uses >= kMaxInstancesPerPlane || !entry.plane->is_current()) continue;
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
  ports_.release(plane->address().port);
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
