#pragma once

#include "engine/rpc/data_plane_client.h"
#include "manager/node/process_table.h"
#include "sparse/base/event.h"

namespace drover {

// The agent's handle on one data plane. Safe from any task.
class DataPlaneProcess {
 public:
  static constexpr std::string_view kNamePrefix = "data-plane.";

  static constexpr const char* kSocketName = "control";

  // `is_current` says that it runs the program that is installed, with the agent's present settings.
  DataPlaneProcess(ProcessTable& processes, std::string name, int pid, bool is_current)
      : processes_{processes}, name_{std::move(name)}, pid_{pid}, is_current_{is_current} {}

  static PrivateSocket socket_of(const ProcessTable& processes, const std::string& name) {
    return {processes.folder_of(name) + "/" + kSocketName};
  }

  const std::string& name() const { return name_; }
  int pid() const { return pid_; }
  bool is_current() const { return is_current_; }

  void note_ready() { settled_.set(); }
  // Ends the calls that are under way.
  void note_ended();
  bool has_ended() const { return ended_.stop_requested(); }

  // These kill a process that does not answer, since its volumes can only come back in another.
  Result<v1::InstanceStatuses> list(const std::stop_token& stop);
  // Returns once the instance has closed or the process has ended.
  void stop_instance(const std::string& name, bool is_controller, const std::stop_token& stop);

  Result<void> start_instance(const v1::InstanceSpec& spec, const std::stop_token& stop);
  // Until the process ends, gives the instances that have lost their files, after each change of any
  // instance.
  void watch(const std::function<void(const v1::InstanceStatuses&)>& on_change, const std::stop_token& stop);

 private:
  void kill(std::string_view why);

  ProcessTable& processes_;
  const std::string name_;
  const int pid_;
  std::atomic<bool> is_current_;
  const DataPlaneClient client_{socket_of(processes_, name_), {}};
  Event settled_;  // It listens, or has ended.
  std::stop_source ended_;
};

}  // namespace drover
