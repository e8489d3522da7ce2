// simulated-nodes STORE NODES VOLUMES: fills a store with detached volumes of three replicas, and then plays
// their agents and controllers for a real manager. Every call succeeds at once, and no data exists. It prints
// "ready". For each node's name on its input it cuts that node off, and prints the volumes that had a replica
// there.

#include <iostream>

#include "engine/rpc/rpc_service.h"
#include "engine/runtime/fiber_pool.h"
#include "manager/node/report_log.h"
#include "manager/state/cluster_state.h"
#include "manager/store/open_store.h"
#include "proto/controller.pb.h"
#include "proto/node.pb.h"
#include "sparse/base/fd.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"

namespace drover {
namespace {

using google::protobuf::Empty;

constexpr std::uint64_t kVolumeBytes = 10 * kGiB;
// Each holds a call open, and a server takes only so many.
constexpr std::size_t kNodesPerServer = 250;
constexpr Duration kHeartbeat = std::chrono::seconds{2};

constexpr std::size_t kRecordsPerCommit = 20;

struct Node {
  std::string name;  // Also its disk id.
  std::string server;
  std::map<std::string, NodeResource> resources;
  ReportLog log{"run"};
  std::uint64_t version = 0;
  CondVar changed;
  bool is_lost = false;
  int processes_started = 0;

  void publish(const std::string& resource) {
    if (log.put(resource, resources[resource])) ++version;
    changed.notify_all();
  }
};

struct SimulatedVolume {
  v1::VolumeReport report;
  std::string controller;  // Empty while it has none.
  CondVar changed;

  void publish() {
    report.set_sequence(report.sequence() + 1);
    changed.notify_all();
  }
};

struct Simulation {
  Mutex mutex;
  std::map<std::string, Node> nodes;
  std::map<std::string, SimulatedVolume> volumes;  // By name.
  std::map<std::string, std::string> controllers;  // The volume of each.
};

void add_member(v1::VolumeReport& volume, const std::string& address) {
  if (find_by(volume.info().replicas(), "tcp://" + address, &v1::ReplicaState::address) != nullptr) return;
  v1::ReplicaState& member = *volume.mutable_info()->add_replicas();
  member.set_address("tcp://" + address);
  member.set_mode(v1::ReplicaState::RW);
  member.set_current(true);
}

void add_snapshot(v1::VolumeReport& volume, const std::string& name) {
  v1::LayerInfo& layer = *volume.add_layers();
  layer.set_name(name);
  layer.set_id(random_uuid());
  layer.set_size(kVolumeBytes);
}

Result<v1::NodeReport> answer(const Node& node, const v1::NodeVersion& known) {
  if (node.is_lost) return fail(ErrorCode::kUnavailable, "it is cut off");
  v1::NodeReport report = node.log.report_since(known);
  report.set_disk_id(node.name);
  report.set_capacity_bytes(8 * kTiB);
  report.set_free_bytes(4 * kTiB);
  return report;
}

template <class Request, class Edit>
void add_node_change(RpcService& service, const char* method, Simulation& all, Edit edit) {
  service.on<Request>(method, [&all, edit](const Request& request, const RpcContext& call) {
    const MutexLock lock{all.mutex};
    Node& node = all.nodes.at(call.instance);
    edit(node, node.resources[request.name()], request);
    node.publish(request.name());
    return answer(node, request.known());
  });
}

void start_process(Simulation& all, Node& node, NodeResource& resource, const v1::ProcessSpec& spec) {
  v1::ProcessInfo& process = resource.process.emplace();
  process.set_state(v1::ProcessInfo::RUNNING);
  process.set_pid(++node.processes_started);
  process.set_address(spec.has_controller() ? node.server : fmt::format("{}:{}", node.name, process.pid()));
  if (!spec.has_controller()) return;
  SimulatedVolume& volume = all.volumes[all.controllers[spec.name()] = spec.controller().volume()];
  volume.controller = spec.name();
  volume.report.clear_info();
  volume.report.mutable_info()->set_size(kVolumeBytes);
  for (const std::string& address : spec.controller().replicas()) add_member(volume.report, address);
  volume.publish();
}

RpcService agents_of(Simulation& all) {
  RpcService service{"drover.v1.NodeService"};
  service.on<v1::NodeVersion>("NodeWatch", [&all](const auto& known, const RpcContext& call) {
    MutexLock lock{all.mutex};
    Node& node = all.nodes.at(call.instance);
    node.changed.wait_for(lock, call.stop, kHeartbeat,
                          [&] { return node.is_lost || node.version != known.number(); });
    return answer(node, known);
  });
  add_node_change<v1::ReplicaCreateRequest>(service, "ReplicaCreate", all,
                                            [](Node& /*node*/, NodeResource& resource, const auto& order) {
                                              resource.directory = "/" + order.name();
                                            });
  add_node_change<v1::ProcessSpec>(service, "ProcessStart", all,
                                   std::bind_front(start_process, std::ref(all)));
  add_node_change<v1::ResourceName>(
      service, "ProcessStop", all,
      [](Node& /*node*/, NodeResource& resource, const auto& /*order*/) { resource.process.reset(); });
  add_node_change<v1::ResourceName>(
      service, "Discard", all,
      [](Node& /*node*/, NodeResource& resource, const auto& /*order*/) { resource = {}; });
  return service;
}

template <class Request, class Use>
void add_volume_call(RpcService& service, const char* method, Simulation& all, Use use) {
  service.on<Request>(method, [&all, use](const Request& request, const RpcContext& call) {
    const MutexLock lock{all.mutex};
    SimulatedVolume& volume = all.volumes.at(all.controllers.at(call.instance));
    if constexpr (!std::is_same_v<Request, Empty>) volume.publish();
    return use(volume.report, request);
  });
}

Result<void> stream_reports(Simulation& all, const Empty& /*request*/, const RpcContext& call,
                            const RpcService::Sender<v1::VolumeReport>& send) {
  for (v1::VolumeReport sent;;) {
    MutexLock lock{all.mutex};
    SimulatedVolume& volume = all.volumes.at(all.controllers.at(call.instance));
    if (!volume.changed.wait(lock, call.stop, [&] { return volume.report.sequence() != sent.sequence(); }))
      return {};
    if (volume.controller != call.instance) return {};
    sent = volume.report;
    lock.unlock();
    if (!send(sent)) return {};
  }
}

RpcService controllers_of(Simulation& all) {
  using Report = v1::VolumeReport;
  RpcService service{"drover.v1.ControllerService"};
  service.on_stream<Empty, Report>("VolumeWatch", std::bind_front(stream_reports, std::ref(all)));
  add_volume_call<Empty>(service, "VolumeReportGet", all,
                         [](Report& volume, const Empty&) { return volume; });
  add_volume_call<v1::SnapshotCreateRequest>(service, "SnapshotCreate", all,
                                             [](Report& volume, const auto& order) {
                                               add_snapshot(volume, order.name());
                                               return v1::SnapshotCreateResponse{};
                                             });
  add_volume_call<v1::SnapshotName>(service, "SnapshotRemove", all, [](Report& volume, const auto& order) {
    erase_where(*volume.mutable_layers(),
                [&](const v1::LayerInfo& each) { return each.name() == order.name(); });
  });
  service.on<Empty>("SnapshotPurge", [](const Empty&) {});
  add_volume_call<v1::VolumeCloneRequest>(
      service, "SnapshotClone", all, [](Report& volume, const auto& order) {
        add_snapshot(volume, order.spec().snapshot_name());
        (*volume.mutable_clones()->mutable_replicas())[volume.info().replicas(0).address()].set_state(
            "complete");
      });
  add_volume_call<v1::ReplicaAddRequest>(service, "ReplicaAdd", all, [](Report& volume, const auto& order) {
    add_member(volume, order.address());
  });
  return service;
}

std::string node_name(std::size_t number) { return fmt::format("node-{}", number); }

Volume settled_volume(Simulation& all, std::size_t number) {
  VolumeDeclaration declared{random_uuid()};
  declared.spec.set_name(fmt::format("vol-{}", number));
  *declared.spec.mutable_created() = stamp_of(WallClock::now());
  declared.spec.set_size(kVolumeBytes);
  declared.spec.set_number_of_replicas(3);
  Volume volume = declare(declared);
  volume.status.set_robustness(Robustness::HEALTHY);
  volume.status.set_initialized(true);
  volume.status.set_replicas_made(3);
  const std::size_t nodes = all.nodes.size();
  for (std::size_t copy = 0; copy < 3; ++copy) {
    record::Replica& replica = *volume.status.add_replicas();
    replica.set_name(fmt::format("{}-{:.8}-r{}", volume.name(), volume.id, copy + 1));
    replica.set_node(node_name((number + copy * (1 + number / nodes % (nodes / 3))) % nodes));
    replica.set_directory("/" + replica.name());
    replica.set_mode(record::Replica::RW);
    replica.set_current(true);
    replica.set_joined(true);
    Node& node = all.nodes.at(replica.node());
    node.resources[replica.name()].directory = replica.directory();
    node.publish(replica.name());
  }
  return volume;
}

Result<void> fill_store(const std::string& address, Simulation& all, std::size_t volumes) {
  const auto store = TRY(open_store(address, ""));
  const auto state = TRY(ClusterState::open(*store));
  std::vector<RecordEdit> edits;
  edits.emplace_back([](const Records& records, Changes& changes) -> Result<void> {
    changes.settings.emplace(records.settings).set_replica_grace_seconds(0);
    return {};
  });
  const auto add = [&edits](const auto& record) {
    edits.emplace_back([record](const Records& /*records*/, Changes& changes) -> Result<void> {
      changes.put(record);
      return {};
    });
  };
  for (const auto& [name, node] : all.nodes) {
    record::Node record;
    record.set_name(name);
    record.set_disk_id(name);
    record.set_address(node.server);
    add(record);
  }
  for (std::size_t number = 0; number < volumes; ++number) add(settled_volume(all, number));
  for (std::size_t first = 0; first < edits.size(); first += kRecordsPerCommit) {
    const auto some = std::span{edits}.subspan(first, std::min(kRecordsPerCommit, edits.size() - first));
    for (const auto& outcome : state->update_all(some, nullptr)) TRY(outcome);
  }
  return {};
}

Result<void> run(const std::string& store, std::size_t nodes, std::size_t volumes) {
  use_fiber_pool();
  allow_many_open_files();
  Simulation all;
  std::vector<std::unique_ptr<RpcServer>> servers;
  for (std::size_t number = 0; number < nodes; ++number) {
    if (number % kNodesPerServer == 0)
      servers.push_back(TRY(start_rpc_server({"127.0.0.1", 0}, {agents_of(all), controllers_of(all)})));
    Node& node = all.nodes[node_name(number)];
    node.server = HostPort{"127.0.0.1", servers.back()->port()}.text();
    node.name = node_name(number);
  }
  TRY(fill_store(store, all, volumes));
  std::cout << "ready\n";
  for (std::string name; std::cin >> name; std::cout << '\n') {
    const MutexLock lock{all.mutex};
    Node& node = all.nodes.at(name);
    node.is_lost = true;
    node.changed.notify_all();
    for (const std::string& replica : node.log.names())
      std::cout << replica.substr(0, replica.rfind('-', replica.rfind('-') - 1)) << ' ';
  }
  return {};
}

}  // namespace
}  // namespace drover

int main(int argc, char** argv) {
  CHECK(argc == 4);
  const auto outcome = drover::run(argv[1], std::stoul(argv[2]), std::stoul(argv[3]));
  if (!outcome) std::cerr << outcome.error().message() << '\n';
  return outcome ? 0 : 1;
}
