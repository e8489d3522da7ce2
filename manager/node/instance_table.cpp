#include "manager/node/instance_table.h"

#include "engine/concurrency/change_signal.h"
#include "engine/runtime/fiber_pool.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/task.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Another agent on this machine may choose the same port at the same moment.
constexpr int kMaxPortTries = 4;
constexpr Duration kAuditDelay = std::chrono::seconds{1};
// Hundreds of replicas may be flushing to one disk.
constexpr Duration kStopAllTimeout = std::chrono::seconds{60};
constexpr Duration kStopRepeatDelay = std::chrono::milliseconds{20};

bool is_data_plane(const std::string& name) {
  return name.starts_with(DataPlaneProcess::kNamePrefix) &&
         name.rfind('-') < DataPlaneProcess::kNamePrefix.size();
}

}  // namespace

InstanceTable::InstanceTable(const AgentOptions& options, Listener on_change)
    : options_{options},
      on_change_{std::move(on_change)},
      ports_{options.first_port, options.last_port},
      processes_{options.data_directory, std::bind_front(&InstanceTable::follow_process, this)},
      tasks_{fiber_pool()},
      planes_{options, processes_, tasks_, std::bind_front(&InstanceTable::supervise, this)} {}

InstanceTable::~InstanceTable() {
  // One that stayed would keep the data directory from being unmounted.
  for (const std::string& name : planes_.stop_unused()) processes_.await_end(name);
  processes_.stop_watching();
  tasks_.close();
}

void InstanceTable::announce(const std::string& name) {
  changed_.notify_all();
  on_change_(name);
}

InstanceTable::Handle InstanceTable::add(const v1::InstanceSpec& spec, Plane plane, const HostPort& address) {
  Handle instance = instances_[spec.name()] =
      std::make_shared<Instance>(spec.name(), spec.volume(), !spec.has_replica(), std::move(plane), address);
  instance->info.set_pid(instance->plane->pid());
  instance->info.set_address(address.text());
  instance->info.set_start_id(static_cast<std::uint32_t>(random_number()) | 1U);
  announce(spec.name());
  return instance;
}

void InstanceTable::adopt_plane(const std::string& name, const v1::ProcessInfo& process) {
  const Plane plane = planes_.adopt(name, process);
  follow_process(name);
  const Result<v1::InstanceStatuses> listed = plane->list({});
  const v1::InstanceStatuses& hosted = listed ? *listed : v1::InstanceStatuses::default_instance();
  const MutexLock lock{mutex_};
  for (const v1::InstanceStatus& status : hosted.instances()) {
    const Result<HostPort> address = parse_host_port(status.spec().listen());
    if (!address || plane->has_ended()) continue;
    planes_.retain(plane);
    ports_.reserve(address->port);
    const Handle instance = add(status.spec(), plane, *address);
    if (status.state() == v1::InstanceStatus::STARTING) {
      begin_start(instance, status.spec());
      continue;
    }
    instance->info.set_state(v1::ProcessInfo::RUNNING);
    if (status.state() == v1::InstanceStatus::STOPPING) stop_instance(instance);
    if (status.state() == v1::InstanceStatus::FILES_LOST) begin_close(instance, status.last_error());
  }
  planes_.release(plane);
}

Result<void> InstanceTable::adopt() {
  TRY(processes_.adopt());
  for (const auto& [name, process] : processes_.list()) {
    if (is_data_plane(name)) adopt_plane(name, process);
  }
  return {};
}

Result<void> InstanceTable::start(v1::InstanceSpec spec, std::uint32_t preferred_port) {
  const MutexLock lock{mutex_};
  if (const auto known = instances_.find(spec.name()); known != instances_.end() && known->second->plane)
    return {};
  if (const auto own = processes_.find(spec.name()); own && own->state() != v1::ProcessInfo::EXITED)
    return {};
  processes_.stop(spec.name());

  const HostPort address = TRY(ports_.take(options_.host, preferred_port));
  const Result<Plane> plane = planes_.acquire();
  if (!plane) ports_.release(address.port);
  spec.set_listen(address.text());
  const Handle instance = add(spec, TRY(plane), address);
  begin_start(instance, std::move(spec));
  return {};
}

void InstanceTable::begin_start(const Handle& instance, v1::InstanceSpec spec) {
  instance->is_start_under_way = true;
  tasks_.spawn(std::bind_front(&InstanceTable::run_start, this, instance, instance->plane, std::move(spec)));
}

void InstanceTable::run_start(const Handle& instance, const Plane& plane, v1::InstanceSpec spec,
                              const std::stop_token& stop) {
  for (int tries = 1;; ++tries) {
    const Result<void> started = plane->start_instance(spec, stop);
    const MutexLock lock{mutex_};
    instance->is_start_under_way = false;
    if (stop.stop_requested() || !instance->plane || instance->is_closing) return;
    if (started) {
      instance->info.set_state(v1::ProcessInfo::RUNNING);
      return announce(instance->name);
    }
    const bool has_lost_port = started.error().code() != ErrorCode::kUnavailable && tries < kMaxPortTries &&
                               !check_ports_are_free(instance->address);
    const Result<HostPort> other = has_lost_port ? ports_.take(options_.host) : started.error();
    if (!other) return begin_close(instance, started.error().message());
    ports_.release(std::exchange(instance->address, *other).port);
    instance->info.set_address(other->text());
    instance->is_start_under_way = true;
    spec.set_listen(other->text());
  }
}

void InstanceTable::begin_close(const Handle& instance, std::string failure) {
  if (std::exchange(instance->is_closing, true)) return;
  tasks_.spawn(
      [this, instance, plane = instance->plane, failure = std::move(failure)](const std::stop_token& stop) {
        MutexLock lock{mutex_};
        // A stop may overtake the start, so the last one is sent after that has returned.
        for (bool is_last = false; !is_last && !stop.stop_requested();) {
          is_last = !instance->is_start_under_way;
          lock.unlock();
          plane->stop_instance(instance->name, instance->is_controller, stop);
          if (!is_last) std::ignore = sleep_until(monotonic_now() + kStopRepeatDelay, stop);
          lock.lock();
        }
        // The end of the process has its own cause, which follow_process() reports.
        if (!stop.stop_requested() && !plane->has_ended()) note_closed(instance, failure);
      });
}

void InstanceTable::note_closed(const Handle& instance, const std::string& failure) {
  if (!instance->plane) return;
  planes_.release(std::exchange(instance->plane, nullptr));
  ports_.release(instance->address.port);
  if (instance->info.state() == v1::ProcessInfo::STOPPING) {
    instances_.erase(instance->name);
  } else {
    instance->info.set_state(v1::ProcessInfo::EXITED);
    instance->info.set_error(printable(failure));
    const LogScope scope{{instance->volume}};
    log_warning("{}: {}", instance->name, failure);
  }
  announce(instance->name);
}

bool InstanceTable::stop_instance(const Handle& instance) {
  if (instance->plane) {
    instance->info.set_state(v1::ProcessInfo::STOPPING);
    begin_close(instance, "");
  } else {
    instances_.erase(instance->name);
  }
  announce(instance->name);
  return instance->plane != nullptr;
}

bool InstanceTable::stop(const std::string& name) {
  const MutexLock lock{mutex_};
  if (const auto found = instances_.find(name); found != instances_.end())
    return stop_instance(Handle{found->second});
  const bool lives = !is_data_plane(name) && processes_.stop(name);
  announce(name);
  return lives;
}

void InstanceTable::await_rest(const std::string& name, Duration timeout) {
  MutexLock lock{mutex_};
  changed_.wait_for(lock, timeout, [&]() REQUIRES(mutex_) {
    const auto found = instances_.find(name);
    return found == instances_.end() || !found->second->plane ||
           found->second->info.state() == v1::ProcessInfo::RUNNING;
  });
}

void InstanceTable::stop_all(bool controllers_only) {
  const auto is_meant = [controllers_only](const auto& each) {
    return each.second->is_controller || !controllers_only;
  };
  MutexLock lock{mutex_};
  for (const auto& each : std::map{instances_}) {
    if (is_meant(each)) stop_instance(each.second);
  }
  changed_.wait_for(lock, kStopAllTimeout,
                    [&]() REQUIRES(mutex_) { return std::ranges::none_of(instances_, is_meant); });
  lock.unlock();
  processes_.stop_all(controllers_only);
}

std::optional<v1::ProcessInfo> InstanceTable::find(const std::string& name) {
  const MutexLock lock{mutex_};
  if (const auto found = instances_.find(name); found != instances_.end()) return found->second->info;
  return is_data_plane(name) ? std::nullopt : processes_.find(name);
}

std::set<std::string> InstanceTable::names() {
  std::set<std::string> all;
  const MutexLock lock{mutex_};
  for (const auto& [name, instance] : instances_) all.insert(name);
  for (const auto& [name, process] : processes_.list()) {
    if (!is_data_plane(name)) all.insert(name);
  }
  return all;
}

void InstanceTable::follow_process(const std::string& name) {
  const MutexLock lock{mutex_};
  if (!is_data_plane(name)) return announce(name);
  const std::optional<std::string> failure = planes_.follow_process(name);
  if (!failure) return;
  for (const auto& [instance_name, instance] : std::map{instances_}) {
    if (instance->plane && instance->plane->name() == name) note_closed(instance, *failure);
  }
}

// Someone may have stopped an instance by hand.
void InstanceTable::note_vanished(const Plane& plane, const std::stop_token& stop) {
  std::map<std::string, Handle> expected;
  MutexLock lock{mutex_};
  for (const auto& [name, instance] : instances_) {
    if (instance->plane == plane && instance->info.state() == v1::ProcessInfo::RUNNING)
      expected[name] = instance;
  }
  lock.unlock();
  const Result<v1::InstanceStatuses> hosted = plane->list(stop);
  if (!hosted) return;
  for (const v1::InstanceStatus& status : hosted->instances()) expected.erase(status.spec().name());
  lock.lock();
  for (const auto& [name, instance] : expected) {
    if (instance->plane) begin_close(instance, "it was stopped, and not by its agent");
  }
}

void InstanceTable::supervise(const Plane& plane, const std::stop_token& stop) {
  ChangeSignal changes;
  const Task auditor{[&](const std::stop_token& ended) {
    for (std::uint64_t seen = 0;
         changes.wait(seen, ended) && sleep_until(monotonic_now() + kAuditDelay, ended);) {
      seen = changes.version();
      note_vanished(plane, ended);
    }
  }};
  const auto on_change = [&](const v1::InstanceStatuses& lost) {
    changes.notify();
    const MutexLock lock{mutex_};
    for (const v1::InstanceStatus& status : lost.instances()) {
      const auto found = instances_.find(status.spec().name());
      if (found != instances_.end() && found->second->plane == plane)
        begin_close(found->second, status.last_error());
    }
  };
  plane->watch(on_change, stop);
}

}  // namespace drover
