#pragma once

#include <unistd.h>

#include <deque>

#include "engine/agent/replica_daemon.h"
#include "engine/controller/controller.h"
#include "engine/runtime/fiber_pool.h"
#include "tests/support/content.h"
#include "tests/support/simulated_disk.h"

namespace drover {

// A real replica daemon, in this process, on a simulated disk.
struct Node {
  SimulatedDisk own_disk;
  SimulatedDisk& disk;
  ReplicaDaemonOptions options;
  std::unique_ptr<ReplicaDaemon> daemon;

  // Each test process has a loopback address of its own.
  Node(std::uint64_t seed, std::size_t port, std::uint64_t size, Node* host)
      : own_disk{seed},
        disk{host == nullptr ? own_disk : host->disk},
        options{host == nullptr ? "/replica" : "/guest",
                {fmt::format("127.{}.{}.{}", 1 + (::getpid() >> 16), ::getpid() >> 8 & 255, ::getpid() & 255),
                 static_cast<std::uint16_t>(port)},
                {size}} {
    use_fiber_pool();
    options.reclaim_interval = std::chrono::milliseconds{2};  // So that it meets everything else.
  }

  Result<void> start() {
    if (!daemon) daemon = TRY(ReplicaDaemon::start(disk, options, {}));
    return {};
  }

  // The disk stops first, so that nothing tidies up.
  void crash(Crash how) {
    disk.die_now();
    daemon.reset();
    disk.crash(how);
  }

  Replica& replica() const { return daemon->replica(); }
};

// Replicas, their controller and one client, which talk by gRPC, NBD and HTTP on loopback.
struct Cluster {
  std::deque<Node> nodes;
  ControllerOptions options{.volume = {"vol"},
                            .replica_timeout = std::chrono::minutes{1},
                            .all_replicas_timeout = {},
                            .quorum_timeout = {}};
  std::unique_ptr<Controller> controller;
  std::unique_ptr<BlockDevice> client;

  // Given `hosts`, its replicas lie on their disks.
  Cluster(std::size_t replicas, std::uint64_t size, std::uint64_t seed = 0, std::size_t first_port = 9000,
          std::deque<Node>* hosts = nullptr) {
    for (std::size_t index = 0; index < replicas; ++index) {
      must(nodes
               .emplace_back(seed + index, first_port + 10 * index, size,
                             hosts == nullptr ? nullptr : &(*hosts)[index])
               .start());
      options.replicas.push_back(nodes.back().options.listen);
    }
    must(start_controller());
  }

  Result<void> start_controller() {
    controller = TRY(Controller::start(options, {}));
    return {};
  }

  void kill_controller() {
    if (controller) controller->abandon();
    client.reset();
    controller.reset();
  }

  Result<void> run(const BlockRequest& request) {
    if (!client) client = TRY(controller->volume.open_device(""));
    return client->run(request);
  }

  Result<void> write(std::uint64_t offset, std::string data) {
    return run({BlockOperation::kWrite, Range::at(offset, data.size()), mutable_bytes_of(data)});
  }

  Result<std::string> read() {
    if (!client) client = TRY(controller->volume.open_device(""));
    std::string content(client->size(), '?');
    TRY(run({BlockOperation::kRead, {0, content.size()}, mutable_bytes_of(content)}));
    return content;
  }

  Result<void> snapshot(const std::string& name, bool skip_unhealthy = false) const {
    v1::SnapshotCreateRequest request;
    request.set_name(name);
    request.set_skip_unhealthy(skip_unhealthy);
    TRY(controller->snapshots.create(request));
    return {};
  }

  // With a stopped token, it only starts the rebuild.
  Result<void> add(const Node& node, const std::stop_token& stop = {}) const {
    v1::ReplicaAddRequest request;
    request.set_address(node.options.listen.text());
    return controller->rebuilds.add_replica(request, stop);
  }

  Result<void> purge_and_wait() const {
    TRY(controller->snapshots.purge());
    for (bool running = true; running; std::this_thread::sleep_for(std::chrono::milliseconds{2})) {
      running = false;
      const v1::StatusByReplica statuses = TRY(controller->snapshots.purge_status());
      for (const auto& [url, status] : statuses.replicas()) {
        if (!status.error().empty()) return Error{ErrorCode::kIo, status.error()};
        running |= status.state() == "in_progress";
      }
    }
    return {};
  }

  // Like "RW ERR WO".
  std::string modes() const {
    std::string text;
    const v1::VolumeInfo info = must(controller->volume.describe());
    for (const v1::ReplicaState& state : info.replicas())
      text += (text.empty() ? "" : " ") + v1::ReplicaState::Mode_Name(state.mode());
    return text;
  }
};

inline v1::SnapshotName named(const std::string& name) {
  v1::SnapshotName snapshot;
  snapshot.set_name(name);
  return snapshot;
}

}  // namespace drover
