#include "tests/simulation/simulated_cluster.h"

#include "tests/simulation/expected_volume.h"

namespace drover {

using namespace std::chrono_literals;

SimulatedCluster::SimulatedCluster(SimulatedRuntime& runtime, Findings& findings,
                                   std::span<const std::size_t> sizes)
    : fabric{runtime}, uses_generations{!runtime.rng().one_in(3)}, findings_{findings} {
  for (std::size_t count = runtime.rng().pick(sizes); nodes.size() < count;) {
    nodes.emplace_back(runtime.random_number(), fmt::format("127.0.0.{}", 1 + nodes.size()))
        .disk.copy_files_from(first_replica().disk);
  }
}

SimulatedProcess& SimulatedCluster::new_process(const std::string& host) {
  SimulatedProcess& process = processes_.emplace_back(SimulatedProcess{{host}});
  process.network = tcp_.network_of(process.identity);
  process.transport = rpc_.transport_of(process.identity);
  return process;
}

Result<void> SimulatedCluster::start_replica(SimulatedNode& node) {
  if (node.disk.fault_has_struck() || (node.daemon && !node.daemon->replica().check_sound()))
    crash_replicas({&node}, fabric.runtime().rng().one_in(2) ? Crash::kKill : Crash::kPowerCut);
  if (node.daemon) return {};
  log_info("starting the replica on {}", node.address.host);
  node.process = &new_process(node.address.host);
  const decltype(kDiskStalledUntil)::Scope disk{kDiskStalledUntil, node.disk_stalled_until};
  ReplicaDaemonOptions options{kReplicaDirectory, node.address, {kFirstVolumeSize}};
  options.reclaim_interval = 20ms;
  auto started = node.process->run([&] { return ReplicaDaemon::start(node.disk, options, {}); });
  if (!started && !node.disk.fault_has_struck() && !node.has_bad_disk)
    findings_.require(started.error(), "a replica opens");
  node.daemon = TRY(std::move(started));
  return {};
}

void SimulatedCluster::crash_replicas(const std::vector<SimulatedNode*>& victims, Crash how) {
  for (SimulatedNode* node : victims) {
    log_info("{} {}", how == Crash::kKill ? "killing the replica on" : "cutting the power of",
             node->address.host);
    // A host without power does not even reset its connections.
    if (how == Crash::kPowerCut) fabric.isolate(node->address.host, fabric.fault_time());
    node->disk.die_now();
    if (node->process != nullptr) node->process->identity.death.request_stop();
  }
  for (SimulatedNode* node : victims) {
    node->daemon.reset();
    node->disk.crash(how);
  }
}

Result<std::unique_ptr<RunningController>> SimulatedCluster::start_controller() {
  SimulatedProcess& process = new_process(next_controller_host());
  ++controllers_started_;
  log_info("starting a controller on {}", process.identity.host);
  ControllerOptions options{
      .volume = {.volume_name = "vol", .generation = uses_generations ? controllers_started_ : 0},
      .replica_timeout = 2s,
      .all_replicas_timeout = 300ms,
      .quorum_timeout = 3s,
      .replay_grace = 1h};
  for (const SimulatedNode& node : nodes) options.replicas.push_back(node.address);
  auto controller = TRY(process.run([&] { return Controller::start(options, {}); }));
  return std::make_unique<RunningController>(process, std::move(controller));
}

void SimulatedCluster::kill(RunningController& running) {
  log_info("killing the controller on {}", running.process.identity.host);
  running.process.identity.death.request_stop();
  running.process.run([&running] { running.controller->abandon(); });
}

}  // namespace drover
