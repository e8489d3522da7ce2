#pragma once

#include <deque>

#include "engine/agent/replica_daemon.h"
#include "engine/controller/controller.h"
#include "tests/simulation/simulated_tcp.h"
#include "tests/simulator/findings.h"
#include "tests/simulator/simulated_rpc.h"
#include "tests/support/simulated_disk.h"

namespace drover {

struct SimulatedProcess {
  // Whatever `action` calls or starts is a part of this process.
  template <class Action>
  auto run(Action action) {
    const LogScope subject{{identity.host}};
    const decltype(kNetworkOfTask)::Scope own_network{kNetworkOfTask, *network};
    const decltype(kRpcTransportOfTask)::Scope own_transport{kRpcTransportOfTask, *transport};
    return action();
  }

  ProcessIdentity identity;
  std::unique_ptr<Network> network;
  std::unique_ptr<RpcTransport> transport;
};

// A host with a disk and a replica.
struct SimulatedNode {
  SimulatedNode(std::uint64_t seed, std::string host) : address{std::move(host), 9502}, disk{seed} {}

  const HostPort address;
  SimulatedDisk disk;
  Clock::time_point disk_stalled_until;
  bool has_bad_disk = false;  // Its replica may then refuse to open.
  SimulatedProcess* process = nullptr;
  std::unique_ptr<ReplicaDaemon> daemon;
};

struct RunningController {
  SimulatedProcess& process;
  std::unique_ptr<Controller> controller;
};

// The engine's own replica daemons and controllers, on simulated hosts. It must outlive the runtime's tasks.
class SimulatedCluster {
 public:
  // It has one of `sizes` as its number of replicas.
  SimulatedCluster(SimulatedRuntime& runtime, Findings& findings, std::span<const std::size_t> sizes);

  // Restarts one that has died or failed, and leaves a sound one alone.
  Result<void> start_replica(SimulatedNode& node);
  // All at one instant.
  void crash_replicas(const std::vector<SimulatedNode*>& victims, Crash how);

  // On another host than the last. An earlier one is not told.
  Result<std::unique_ptr<RunningController>> start_controller();
  std::string next_controller_host() const { return fmt::format("127.0.1.{}", controllers_started_ + 1); }
  static void kill(RunningController& running);
  SimulatedProcess& new_process(const std::string& host);

  Fabric fabric;
  std::deque<SimulatedNode> nodes;
  // As under a manager. Only then is it certain that a later controller outranks one that still runs.
  const bool uses_generations;

 private:
  Findings& findings_;
  SimulatedTcp tcp_{fabric};
  SimulatedRpc rpc_{fabric};
  std::deque<SimulatedProcess> processes_;
  std::uint64_t controllers_started_ = 0;
};

}  // namespace drover
