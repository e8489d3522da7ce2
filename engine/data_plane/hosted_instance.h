#pragma once

#include "engine/data_plane/instance_options.h"

namespace drover {

// One replica, controller or reader in a data plane, from its start until it has closed. A replica that fails
// is reopened, and nothing else in the process notices.
class HostedInstance {
 public:
  // It starts in the background. `changes` is signalled when its status changes.
  HostedInstance(FileSystem& fs, const v1::InstanceSpec& spec, InstanceOptions options,
                 ChangeSignal& changes);

  v1::InstanceStatus status();
  bool has_lost_files();
  // The outcome of its first start. A stop ends only the wait.
  Result<void> await_start(const std::stop_token& stop) const;
  bool has_failed_to_start() const { return started_.wait({}, {}) && !started_.get(); }
  void request_stop();
  Result<void> await_close() const { return closed_.get(); }

 private:
  using State = v1::InstanceStatus::State;

  Result<void> run(InstanceOptions options, const std::stop_token& stop);
  Result<void> run_volume(Result<std::unique_ptr<VolumeDaemon>> daemon, const std::stop_token& stop);
  Result<void> run_replica(ReplicaDaemonOptions options, const std::stop_token& stop);
  bool await_failure(Replica& replica, const std::stop_token& stop);
  template <class Daemon>
  bool note_first_start(const Result<Daemon>& daemon);
  void set_state(State state, const Result<void>& cause = {});

  FileSystem& fs_;
  ChangeSignal& changes_;
  Mutex mutex_;
  v1::InstanceStatus status_ GUARDED_BY(mutex_);
  const Future<Result<void>> started_;
  const Future<Result<void>> closed_;
  Task task_;
};

}  // namespace drover
