#include "tests/cluster/model_node.h"

#include "manager/messages/names.h"
#include "manager/model/generations.h"
#include "sparse/base/random.h"

namespace drover {

using namespace std::chrono_literals;

namespace {

constexpr std::uint16_t kAgentPort = 9600;

Result<void> heal_backup(ModelWorld& world, const ModelSnapshot& snapshot, const v1::BackupOrder& order,
                         const RpcService::Sender<v1::BackupReport>& send) {
  const std::string backup = DataSource{order.backup().volume(), "", order.earlier()}.text();
  const bool has_chunk =
      world.backups.contains(backup) && world.backups.at(backup).content == snapshot.content;
  if (has_chunk) world.damaged_backups.erase(backup);
  v1::BackupReport report;
  report.set_checksum(order.backup().checksum());
  report.set_damaged_chunks(1);
  report.set_healed_chunks(has_chunk ? 1 : 0);
  if (!send(report)) return cancelled();
  return has_chunk ? Result<void>{} : fail(ErrorCode::kCorrupt, "the snapshot has other data");
}

Result<void> store_backup(ModelWorld& world, const RunningReplica& source, const v1::BackupOrder& order,
                          const RpcService::Sender<v1::BackupReport>& send, const std::stop_token& stop) {
  TRY(sleep_until(monotonic_now() + 2ms + world.runtime.random_time(2s), stop));
  for (const auto& [name, snapshot] : source.replica->tree.snapshots) {
    if (snapshot.id != order.snapshot_id() || !source.replica->is_whole) continue;
    if (order.heal()) return heal_backup(world, snapshot, order, send);
    v1::BackupReport report;
    report.set_checksum(order.id());
    const std::string backup = DataSource{order.backup().volume(), "", order.backup().name()}.text();
    world.backups[backup] = {backup + "/" + report.checksum(), snapshot.content, snapshot.size};
    return send(report) ? Result<void>{} : cancelled();
  }
  return fail(ErrorCode::kUnavailable, "the replica lacks the snapshot");
}

}  // namespace

ModelNode::ModelNode(ModelWorld& world, std::string name, std::string host)
    : world_{world},
      name_{std::move(name)},
      process_{std::move(host)},
      transport_{world.rpc.transport_of(process_)} {}

ModelNode::~ModelNode() {
  stop_agent();
  crash_data_plane(false);
}

v1::RegisterNodeRequest ModelNode::registration() const {
  v1::RegisterNodeRequest request;
  request.set_name(name_);
  request.set_address(HostPort{host(), kAgentPort}.text());
  request.set_disk_id(name_);
  return request;
}

void ModelNode::start_agent() {
  if (agent_) return;
  const decltype(kRpcTransportOfTask)::Scope own_transport{kRpcTransportOfTask, *transport_};
  log_ = ReportLog{random_uuid()};
  agent_ = start_rpc_server({host(), kAgentPort}, {agent_service()}).take();
}

void ModelNode::stop_agent() {
  std::exchange(agent_, nullptr);
  if (!agent_) images_.drop_unfinished();
}

std::vector<std::string> ModelNode::running() const {
  std::vector<std::string> names;
  for (const auto& [name, instance] : instances_) {
    if (instance.info.state() != v1::ProcessInfo::EXITED) names.push_back(name);
  }
  return names;
}

void ModelNode::publish(const std::string& name) {
  NodeResource resource;
  if (disk_.contains(name)) resource = {"/" + name, disk_.at(name)->facts()};
  if (instances_.contains(name)) resource.process = instances_.at(name).info;
  resource.image = images_.copy_of(name);
  if (log_.put(name, std::move(resource))) changes_.notify();
}

v1::NodeReport ModelNode::report(const v1::NodeVersion& known, bool scans) {
  if (scans || known.run_id().empty()) {
    for (const auto& [name, replica] : disk_) publish(name);
    for (const auto& [name, instance] : instances_) publish(name);
    for (const std::string& id : images_.ids()) publish(id);
  }
  v1::NodeReport made = log_.report_since(known);
  made.set_capacity_bytes(kTiB);
  made.set_free_bytes(kTiB);
  return made;
}

// They all end at one instant, although closing their servers takes time.
void ModelNode::end(std::vector<Instance> instances) {
  for (Instance& instance : instances) {
    if (instance.controller) instance.controller->halt();
    if (!instance.replica) continue;
    instance.replica->has_ended = true;
    world_.replicas.erase(instance.info.address());
  }
  world_.note_replica_change();
}

void ModelNode::crash_data_plane(bool is_reported) {
  std::vector<Instance> victims;
  const std::vector<std::string> names = running();
  for (const std::string& name : names) {
    v1::ProcessInfo info = victims.emplace_back(std::move(instances_.at(name))).info;
    info.set_state(v1::ProcessInfo::EXITED);
    info.set_error("its process was killed");
    instances_.at(name) = {info};
    if (!is_reported) instances_.erase(name);
    publish(name);
  }
  end(std::move(victims));
}

Result<void> ModelNode::create_replica(const v1::ReplicaCreateRequest& request) {
  TRY(log_.check_not_discarded_since(request.name(), request.known()));
  if (!request.image().empty() && !images_.is_ready(request.image()))
    return fail(ErrorCode::kNotFound, "the node lacks the image");
  disk_.try_emplace(request.name(),
                    std::make_shared<ModelReplica>(random_name(request.name()),
                                                   ModelTree{.size = request.size()}, request.image()));
  return {};
}

// An orphan is renamed, and forgets the volume that it was of.
Result<void> ModelNode::adopt_replica(const v1::ReplicaAdoptRequest& request) {
  if (disk_.contains(request.name())) return {};
  const std::string orphan = request.directory().substr(1);
  if (!disk_.contains(orphan)) return fail(ErrorCode::kNotFound, "there is no such directory");
  if (std::ranges::count(running(), orphan) > 0) return fail(ErrorCode::kRefused, "it is running");
  const ModelReplica& old = *disk_.at(orphan);
  disk_[request.name()] =
      std::make_shared<ModelReplica>(random_name(request.name()), old.tree, old.image, old.is_whole, true);
  disk_.erase(orphan);
  publish(orphan);
  return {};
}

Result<void> ModelNode::prepare_image(const v1::ImagePrepareRequest& request) {
  TRY(log_.check_not_discarded_since(request.name(), request.known()));
  images_.prepare(request);
  return {};
}

Result<void> ModelNode::start_replica(const std::string& name, Instance& instance) {
  if (!disk_.contains(name)) return fail(ErrorCode::kNotFound, "it has no directory");
  instance.replica = std::make_shared<RunningReplica>(disk_.at(name), name_);
  RpcService service{"drover.v1.SyncAgentService"};
  service.on_stream<v1::BackupOrder, v1::BackupReport>(
      "SnapshotBackup", [&world = world_, source = instance.replica](
                            const auto& order, const RpcContext& call, const auto& send) {
        return store_backup(world, *source, order, send, call.stop);
      });
  instance.replica_server = TRY(start_rpc_server(TRY(parse_host_port(instance.info.address())), {service}));
  world_.replicas[instance.info.address()] = instance.replica;
  world_.note_replica_change();
  return {};
}

Result<void> ModelNode::start_instance(const v1::ProcessSpec& spec) {
  if (instances_.contains(spec.name()) && instances_.at(spec.name()).info.state() != v1::ProcessInfo::EXITED)
    return {};
  if (starting_.contains(spec.name())) return {};
  const decltype(kRpcTransportOfTask)::Scope own_transport{kRpcTransportOfTask, *transport_};
  const auto address_of_port = [this](std::uint32_t port) { return fmt::format("{}:{}", host(), port); };
  const auto is_free = [this](const std::string& address) {
    return !world_.rpc.is_served(address) &&
           std::ranges::none_of(starting_, [&address](const auto& each) { return each.second == address; });
  };
  std::uint32_t port = world_.fabric.strikes(10) ? 0 : spec.preferred_port();
  for (++starts_; port == 0 || !is_free(address_of_port(port)); ++starts_) port = 10000 + 10 * starts_;
  Instance instance;
  instance.info.set_pid(1);
  instance.info.set_start_id(starts_);
  instance.info.set_address(address_of_port(port));
  if (spec.has_controller())
    instance.controller = std::make_unique<ModelController>(world_, instance.info.address(), spec);
  starting_[spec.name()] = instance.info.address();
  Result<void> started = fail(ErrorCode::kIo, "it has failed to start");
  if (!world_.fabric.strikes(20))
    started = instance.controller ? instance.controller->start() : start_replica(spec.name(), instance);
  starting_.erase(spec.name());
  instance.info.set_state(started ? v1::ProcessInfo::RUNNING : v1::ProcessInfo::EXITED);
  if (!started) {
    instance.info.set_error(started.error().message());
    instance.controller.reset();
  }
  instances_[spec.name()] = std::move(instance);
  return {};
}

Result<void> ModelNode::stop_instance(const v1::ResourceName& resource) {
  std::vector<Instance> stopped;
  if (auto found = instances_.extract(resource.name())) stopped.push_back(std::move(found.mapped()));
  publish(resource.name());
  end(std::move(stopped));
  return {};
}

Result<void> ModelNode::discard(const v1::ResourceName& resource) {
  if (std::ranges::count(running(), resource.name()) > 0) return stop_instance(resource);
  instances_.erase(resource.name());
  if (std::ranges::any_of(disk_,
                          [&resource](const auto& each) { return each.second->image == resource.name(); }))
    return fail(ErrorCode::kRefused, "a replica lies on the image");
  log_.note_discard(resource.name());
  images_.remove(resource.name());
  const auto found = disk_.find(resource.name());
  if (found == disk_.end()) return {};
  if (resource.has_generation() && generation_of(found->second->epoch) > resource.generation())
    return fail(ErrorCode::kRefused, "it has served the volume since it was given up");
  disk_.erase(found);
  return {};
}

template <class Request>
void ModelNode::on_change(RpcService& service, const char* method,
                          Result<void> (ModelNode::*change)(const Request&)) {
  service.on<Request>(method, [this, change](const Request& request) -> Result<v1::NodeReport> {
    const Result<void> changed = (this->*change)(request);
    publish(request.name());
    TRY(changed);
    return report(request.known(), false);
  });
}

RpcService ModelNode::agent_service() {
  RpcService service{"drover.v1.NodeService"};
  service.on<v1::NodeVersion>("NodeWatch", [this](const v1::NodeVersion& known, const RpcContext& call) {
    v1::NodeReport now = report(known, false);
    if (!now.has_changes_since()) return report(known, true);
    return now.changed().empty()
               ? report(known, !changes_.wait(changes_.version(), call.stop, monotonic_now() + 2s))
               : now;
  });
  on_change(service, "ReplicaCreate", &ModelNode::create_replica);
  on_change(service, "ReplicaAdopt", &ModelNode::adopt_replica);
  on_change(service, "ImagePrepare", &ModelNode::prepare_image);
  service.on<v1::ImageSendRequest>("ImageSend", [this](const auto& request, const RpcContext& call) {
    return images_.send(request, call.stop);
  });
  on_change(service, "ProcessStart", &ModelNode::start_instance);
  on_change(service, "ProcessStop", &ModelNode::stop_instance);
  on_change(service, "Discard", &ModelNode::discard);
  return service;
}

}  // namespace drover
