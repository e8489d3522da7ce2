#pragma once

#include "manager/node/data_plane_pool.h"
#include "manager/node/port_allocator.h"

namespace drover {

// A node's replicas and controllers as the manager knows them: instances in data planes, and the processes
// that an earlier release has started. Destroying the table leaves them all running, and stops only empty
// data planes. Safe from any thread.
class InstanceTable {
 public:
  // It must not wait, or call the table.
  using Listener = std::function<void(const std::string& name)>;

  InstanceTable(const AgentOptions& options, Listener on_change);
  ~InstanceTable();

  // Takes over what an earlier agent has left.
  Result<void> adopt();
  // Chooses its address, and does not wait for it. It does nothing if one of that name lives.
  Result<void> start(v1::InstanceSpec spec, std::uint32_t preferred_port);
  // Returns whether it still lives.
  bool stop(const std::string& name);
  // Waits while it is starting or stopping.
  void await_rest(const std::string& name, Duration timeout);
  // Stops every controller, or everything, and waits for that.
  void stop_all(bool controllers_only);
  void trim_logs() { processes_.trim_logs(); }

  std::optional<v1::ProcessInfo> find(const std::string& name);
  std::set<std::string> names();

 private:
  using Plane = DataPlanePool::Plane;
  struct Instance {
    std::string name;
    std::string volume;
    bool is_controller = false;
    Plane plane;  // Null once it has exited.
    HostPort address;
    v1::ProcessInfo info;
    bool is_start_under_way = false;
    bool is_closing = false;
  };
  using Handle = std::shared_ptr<Instance>;

  void adopt_plane(const std::string& name, const v1::ProcessInfo& process);
  Handle add(const v1::InstanceSpec& spec, Plane plane, const HostPort& address) REQUIRES(mutex_);
  void begin_start(const Handle& instance, v1::InstanceSpec spec) REQUIRES(mutex_);
  void run_start(const Handle& instance, const Plane& plane, v1::InstanceSpec spec,
                 const std::stop_token& stop);
  // `failure` is why it is reported as exited afterwards, unless a stop has been asked for.
  void begin_close(const Handle& instance, std::string failure) REQUIRES(mutex_);
  void note_closed(const Handle& instance, const std::string& failure) REQUIRES(mutex_);
  bool stop_instance(const Handle& instance) REQUIRES(mutex_);
  void announce(const std::string& name) REQUIRES(mutex_);

  void follow_process(const std::string& name);
  void supervise(const Plane& plane, const std::stop_token& stop);
  void note_vanished(const Plane& plane, const std::stop_token& stop);

  const AgentOptions& options_;
  const Listener on_change_;
  Mutex mutex_;  // It also guards each Instance.
  CondVar changed_;
  std::map<std::string, Handle> instances_ GUARDED_BY(mutex_);
  PortAllocator ports_;
  ProcessTable processes_;
  TaskGroup tasks_;
  DataPlanePool planes_;
};

}  // namespace drover
