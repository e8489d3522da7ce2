#include "engine/data_plane/hosted_instance.h"

#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr BackoffPolicy kReopenBackoff{std::chrono::milliseconds{250}, std::chrono::seconds{30}};
// A failure after this long is the first of a new series.
constexpr Duration kStableTime = std::chrono::minutes{1};

// A flush checks too, so this matters only for an idle replica.
constexpr Duration kFileCheckInterval = std::chrono::seconds{10};

const char* kind_of(const v1::InstanceSpec& spec) {
  if (spec.has_replica()) return "replica";
  return spec.has_reader() ? "reader" : "controller";
}

v1::InstanceStatus first_status(const v1::InstanceSpec& spec) {
  v1::InstanceStatus status;
  *status.mutable_spec() = spec;
  return status;
}

}  // namespace

HostedInstance::HostedInstance(FileSystem& fs, const v1::InstanceSpec& spec, InstanceOptions options,
                               ChangeSignal& changes)
    : fs_{fs},
      changes_{changes},
      status_{first_status(spec)},
      task_{[this, subject = LogSubject{spec.volume().empty() ? spec.name() : spec.volume(), kind_of(spec)},
             options = std::move(options)](const std::stop_token& stop) {
        const LogScope scope{subject};
        closed_.set(run(options, stop));
      }} {}

v1::InstanceStatus HostedInstance::status() {
  const MutexLock lock{mutex_};
  return status_;
}

bool HostedInstance::has_lost_files() {
  const MutexLock lock{mutex_};
  return status_.state() == v1::InstanceStatus::FILES_LOST;
}

Result<void> HostedInstance::await_start(const std::stop_token& stop) const {
  return started_.wait(stop) ? started_.get() : cancelled();
}

void HostedInstance::request_stop() {
  set_state(v1::InstanceStatus::STOPPING);
  task_.request_stop();
}

void HostedInstance::set_state(State state, const Result<void>& cause) {
  const MutexLock lock{mutex_};
  if (status_.state() == v1::InstanceStatus::STOPPING) return;
  if (status_.state() == v1::InstanceStatus::REOPENING && state == v1::InstanceStatus::RUNNING)
    status_.set_reopenings(status_.reopenings() + 1);
  status_.set_state(state);
  if (!cause) status_.set_last_error(printable(cause.error().message()));
  changes_.notify();
}

template <class Daemon>
bool HostedInstance::note_first_start(const Result<Daemon>& daemon) {
  if (daemon) set_state(v1::InstanceStatus::RUNNING);
  started_.set(daemon ? Result<void>{} : daemon.error());
  changes_.notify();
  return static_cast<bool>(daemon);
}

Result<void> HostedInstance::run(InstanceOptions options, const std::stop_token& stop) {
  if (const auto* controller = std::get_if<ControllerDaemonOptions>(&options))
    return run_volume(start_controller_daemon(*controller, stop), stop);
  if (const auto* reader = std::get_if<ReaderDaemonOptions>(&options))
    return run_volume(start_reader_daemon(*reader, stop), stop);
  return run_replica(std::get<ReplicaDaemonOptions>(std::move(options)), stop);
}

Result<void> HostedInstance::run_volume(Result<std::unique_ptr<VolumeDaemon>> daemon,
                                        const std::stop_token& stop) {
  if (!note_first_start(daemon)) return {};
  wait_for_stop(stop);
  (*daemon)->close();
  daemon->reset();  // Its ports are free by the time that it counts as closed.
  return {};
}

Result<void> HostedInstance::run_replica(ReplicaDaemonOptions options, const std::stop_token& stop) {
  Result<std::unique_ptr<ReplicaDaemon>> daemon = ReplicaDaemon::start(fs_, options, stop);
  if (!note_first_start(daemon)) return {};
  log_info("the replica {} is listening on {}", options.directory, options.listen.text());
  options.replica.size = 0;  // An empty replica must never take the place of one that has gone.
  Backoff backoff{kReopenBackoff};
  for (Clock::time_point opened = monotonic_now(); await_failure((*daemon)->replica(), stop);
       opened = monotonic_now()) {
    if (monotonic_now() - opened > kStableTime) backoff.reset();
    daemon->reset();
    do {
      if (!backoff.wait(stop)) return {};
      daemon = ReplicaDaemon::start(fs_, options, stop);
      daemon ? set_state(v1::InstanceStatus::RUNNING)
             : set_state(v1::InstanceStatus::REOPENING, daemon.error());
    } while (!daemon);
    log_info("the replica {} is open again", options.directory);
  }
  return (*daemon)->close().while_doing("close the replica " + options.directory);
}

// False once stopped.
bool HostedInstance::await_failure(Replica& replica, const std::stop_token& stop) {
  ChangeSignal& changes = replica.signals().changes;
  for (std::uint64_t seen = changes.version(); !stop.stop_requested(); seen = changes.version()) {
    std::ignore = replica.check_files();
    const Result<void> sound = replica.check_sound();
    if (!sound && replica.has_lost_files()) {
      set_state(v1::InstanceStatus::FILES_LOST, sound);
      wait_for_stop(stop);
    } else if (!sound) {
      log_warning("reopening the replica: {}", sound.error().message());
      set_state(v1::InstanceStatus::REOPENING, sound);
      return true;
    }
    changes.wait(seen, stop, monotonic_now() + kFileCheckInterval);
  }
  return false;
}

}  // namespace drover
