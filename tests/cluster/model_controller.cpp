#include "tests/cluster/model_controller.h"

#include "manager/messages/names.h"
#include "sparse/base/random.h"

namespace drover {

using google::protobuf::Empty;
using namespace std::chrono_literals;

ModelController::ModelController(ModelWorld& world, std::string address, const v1::ProcessSpec& spec)
    : membership{world, spec, changes}, world_{world}, address_{std::move(address)}, spec_{spec} {
  if (!is_reader()) return;
  for (const std::string& source : spec.controller().replicas()) order_.add_sources("tcp://" + source);
}

void ModelController::halt() {
  world_.controllers.erase(address_);
  membership.halt();
  is_halted_ = true;
}

Result<void> ModelController::start() {
  if (is_reader()) snapshot_size_ = TRY(fetch(spec_.controller().snapshot_id())).size;
  if (!is_reader()) TRY(membership.start());
  server_ = TRY(start_rpc_server(TRY(parse_host_port(address_)), {service()}));
  world_.controllers[address_] = this;
  flattener_ = Task{std::bind_front(&ModelController::keep_flattening, this)};
  return {};
}

Result<ModelSnapshot> ModelController::fetch(const std::string& snapshot_id) const {
  for (const auto& [name, backup] : world_.backups) {
    if (backup.id == snapshot_id) return backup;
  }
  for (const std::string& address : order_.sources()) {
    const std::shared_ptr<RunningReplica> source = world_.replica_at(address);
    if (!source || !source->replica->has_snapshot(snapshot_id)) continue;
    for (const auto& [name, snapshot] : source->replica->tree.snapshots) {
      if (snapshot.id == snapshot_id) return snapshot;
    }
  }
  return fail(ErrorCode::kUnavailable, "no source has the snapshot");
}

Result<Content> ModelController::read() const {
  if (is_reader()) return TRY(fetch(spec_.controller().snapshot_id())).content;
  TRY(membership.check_serving());
  world_.findings.require(membership.members().front()->replica->is_whole, "only whole replicas are served");
  if (!membership.tree().base.empty()) TRY(fetch(membership.tree().base));
  return membership.tree().head;
}

Result<void> ModelController::write(Content content) {
  TRY(membership.check_serving());
  ++writes_;
  membership.change([content](ModelReplica& replica) {
    replica.tree.head = content;
    replica.is_written = true;
  });
  return {};
}

void ModelController::describe_tree(v1::VolumeReport& report) const {
  const ModelTree& tree = membership.tree();
  report.mutable_info()->set_size(tree.size);
  report.add_layers()->set_name("volume-head");
  v1::Dependencies& dependencies = *report.mutable_dependencies();
  for (const auto& [name, snapshot] : tree.snapshots) {
    v1::LayerInfo& layer = *report.add_layers();
    layer.set_name(name);
    layer.set_id(snapshot.id);
    layer.set_size(snapshot.size);
    const auto is_linked = [&id = snapshot.id](const auto& each) {
      return each.second->replica->tree.linked == id;
    };
    if (std::ranges::any_of(world_.replicas, is_linked)) dependencies.add_shared_layers(snapshot.id);
  }
  if (!tree.linked.empty()) dependencies.add_shared_layers(tree.linked);
  dependencies.set_nearest_level(tree.linked.empty() ? 0 : 1);
  dependencies.set_farthest_level(dependencies.nearest_level());
  dependencies.set_filling(!tree.base.empty());
  dependencies.set_working(order_.fill() && (dependencies.filling() || !tree.linked.empty()));
  dependencies.set_provisional(membership.is_rebuilding());
  report.set_cloning(clones_running_ > 0);
  if (!tree.cloned.empty()) (*report.mutable_clones()->mutable_replicas())["member"].set_state("complete");
}

v1::VolumeReport ModelController::report() {
  v1::VolumeReport report;
  report.set_sequence(++sequence_);
  report.mutable_info()->set_endpoint(endpoint_);
  // Each front end is back at once.
  *report.mutable_info()->mutable_clients() = *report.mutable_info()->mutable_front_ends() = clients_;
  report.mutable_info()->set_direct_clients(0);
  (*report.add_counters()->mutable_io())["write"].set_requests(writes_);
  *report.mutable_scrub() = scrub_;
  *report.mutable_dependencies()->mutable_order() = order_;
  report.mutable_dependencies()->set_trouble(source_trouble_);
  report.mutable_info()->set_size(snapshot_size_);
  if (is_reader()) return report;
  membership.describe(*report.mutable_info());
  if (membership.check_serving()) describe_tree(report);
  return report;
}

void ModelController::keep_flattening(const std::stop_token& stop) {
  while (sleep_until(monotonic_now() + 500ms, stop)) {
    const ModelTree tree = membership.check_serving() ? membership.tree() : ModelTree{};
    const std::string& source = is_reader() ? spec_.controller().snapshot_id() : tree.base;
    const std::string trouble = source.empty() || fetch(source) ? "" : "the source does not answer";
    if (std::exchange(source_trouble_, trouble) != trouble) changes.notify();
    const bool copies_links = order_.level() > 0 && !tree.linked.empty();
    if (order_.fill() && trouble.empty() && (!tree.base.empty() || copies_links) &&
        !membership.is_rebuilding()) {
      membership.change([copies_links](ModelReplica& replica) {
        replica.tree.base.clear();
        if (copies_links) replica.tree.linked.clear();
      });
    }
    if (source.empty() && !copies_links) changes.wait(changes.version(), stop);
  }
}

Result<ModelTree> ModelController::find_source(const v1::VolumeCloneRequest& request) const {
  const v1::CloneSpec& spec = request.spec();
  ModelTree source;
  if (spec.has_backup()) {
    const auto backup =
        world_.backups.find(DataSource{spec.backup().volume(), "", spec.backup().name()}.text());
    if (backup == world_.backups.end()) return fail(ErrorCode::kNotFound, "the backup is gone");
    source.snapshots[spec.snapshot_name()] = backup->second;
    return source;
  }
  const auto controller = world_.controllers.find(request.from_controller_address());
  if (controller == world_.controllers.end() ||
      controller->second->spec_.controller().volume() != request.from_volume_name())
    return fail(ErrorCode::kUnavailable, "the source does not answer");
  TRY(controller->second->membership.check_serving());
  source = controller->second->membership.tree();
  if (!source.snapshots.contains(spec.snapshot_name()))
    return fail(ErrorCode::kNotFound, "the source lacks the snapshot");
  if (spec.mode() != v1::CloneSpec::LINKED) TRY(controller->second->read());
  return source;
}

Result<void> ModelController::clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
  const v1::CloneSpec& spec = request.spec();
  if (!membership.tree().cloned.empty()) return fail(ErrorCode::kRefused, "the target is not empty");
  TRY(find_source(request));
  const bool is_copy = spec.mode() != v1::CloneSpec::LINKED && spec.mode() != v1::CloneSpec::LAZY;
  if (is_copy) membership.change([](ModelReplica& replica) { replica.is_whole = false; });
  ++clones_running_;
  const Result<void> copied =
      sleep_until(monotonic_now() + world_.runtime.random_time(is_copy ? 3s : 10ms), stop);
  --clones_running_;
  changes.notify();
  TRY(copied);
  TRY(membership.check_serving());
  if (!membership.tree().cloned.empty()) return {};

  const ModelTree source = TRY(find_source(request));
  const ModelSnapshot& theirs = source.snapshots.at(spec.snapshot_name());
  ModelTree tree{
      theirs.content, membership.tree().size, {{spec.snapshot_name(), theirs}}, spec.snapshot_name()};
  if (spec.mode() == v1::CloneSpec::LINKED) {
    tree.linked = theirs.id;
    tree.base = source.base;
  } else {
    tree.snapshots.at(spec.snapshot_name()).id = random_uuid();
  }
  if (spec.mode() == v1::CloneSpec::LAZY) tree.base = theirs.id;
  membership.change([&tree](ModelReplica& replica) {
    replica.tree = tree;
    replica.is_whole = true;
  });
  return {};
}

Result<void> ModelController::rebuild(const v1::ReplicaAddRequest& request, const std::stop_token& stop) {
  const ModelMembership::Link target = TRY(membership.begin_rebuild(request.address()));
  // It goes on if its caller leaves.
  std::ignore = sleep_until(monotonic_now() + world_.runtime.random_time(2s), stop);
  return membership.finish_rebuild(request.address(), target);
}

Result<void> ModelController::check_may_reshape() const {
  return membership.is_rebuilding() ? fail(ErrorCode::kRefused, "a rebuild is under way") : Result<void>{};
}

template <class Request, class Handler>
void ModelController::on_change(RpcService& service, const char* method, Handler handler) {
  service.on<Request>(method,
                      [this, handler](const Request& request, const RpcContext& call) -> Result<void> {
                        // TCP repeats no call, so those that the network has repeated end here.
                        TRY(sleep_until(monotonic_now() + 2ms, call.stop));
                        TRY(membership.check_serving());
                        if constexpr (std::is_invocable_v<Handler, const Request&>) {
                          return handler(request);
                        } else {
                          return handler(request, call.stop);
                        }
                      });
}

void ModelController::add_tree_calls(RpcService& service) {
  service.on<v1::SnapshotCreateRequest>(
      "SnapshotCreate",
      [this](const auto& request, const RpcContext& call) -> Result<v1::SnapshotCreateResponse> {
        TRY(sleep_until(monotonic_now() + 2ms, call.stop));
        TRY(membership.check_serving());
        const ModelSnapshot snapshot{random_uuid(), membership.tree().head, membership.tree().size};
        membership.change([&](ModelReplica& replica) {
          replica.tree.snapshots.try_emplace(request.name(), snapshot);
          replica.is_written = true;
        });
        return v1::SnapshotCreateResponse{};
      });
  on_change<v1::SnapshotName>(
      service, "SnapshotRemove", [this](const v1::SnapshotName& request) -> Result<void> {
        TRY(check_may_reshape());
        membership.change([&](ModelReplica& replica) { replica.tree.snapshots.erase(request.name()); });
        return {};
      });
  on_change<v1::SnapshotName>(service, "SnapshotRevert",
                              [this](const v1::SnapshotName& request) -> Result<void> {
                                TRY(check_may_reshape());
                                if (!membership.tree().snapshots.contains(request.name()))
                                  return fail(ErrorCode::kNotFound, "no such snapshot");
                                membership.change([&](ModelReplica& replica) {
                                  replica.tree.head = replica.tree.snapshots.at(request.name()).content;
                                });
                                return {};
                              });
  on_change<v1::VolumeExpandRequest>(
      service, "VolumeExpand", [this](const v1::VolumeExpandRequest& request) -> Result<void> {
        TRY(check_may_reshape());
        membership.change(
            [&](ModelReplica& replica) { replica.tree.size = std::max(replica.tree.size, request.size()); });
        return {};
      });
  on_change<Empty>(service, "SnapshotPurge", [this](const Empty&) { return check_may_reshape(); });
  on_change<v1::ScrubOrder>(service, "VolumeScrubStart", [this](const v1::ScrubOrder& order) {
    scrub_.set_id(order.id());
    scrub_.mutable_status()->set_state("complete");
    return Result<void>{};
  });
  on_change<v1::VolumeCloneRequest>(
      service, "SnapshotClone", [this](const v1::VolumeCloneRequest& request, const std::stop_token& stop) {
        return clone(request, stop);
      });
  on_change<v1::ReplicaAddRequest>(service, "ReplicaAdd",
                                   [this](const v1::ReplicaAddRequest& request, const std::stop_token& stop) {
                                     return rebuild(request, stop);
                                   });
  on_change<v1::ReplicaAddress>(service, "ReplicaRemove", [this](const v1::ReplicaAddress& request) {
    return membership.remove(request.address());
  });
}

RpcService ModelController::service() {
  RpcService service{"drover.v1.ControllerService", [this](const RpcContext& call) {
                       return is_halted_ ? fail(ErrorCode::kUnavailable, "it has stopped")
                                         : check_instance(call, spec_.name());
                     }};
  service.on<Empty>("VolumeReportGet", [this](const Empty&) { return report(); });
  service.on_stream<Empty, v1::VolumeReport>(
      "VolumeWatch", [this](const Empty&, const RpcContext& call, const auto& send) {
        changes.follow(
            50ms, call.stop, [&] { return !is_halted_ && send(report()); },
            [] { return monotonic_now() + 1min; });
        return Result<void>{};
      });
  service.on<v1::FrontendSetRequest>("FrontendSet", [this](const auto& request) {
    endpoint_ = request.address().empty() ? "" : fmt::format("nbd://{}/{}", request.address(), spec_.name());
    clients_ = request.clients();
    changes.notify();
  });
  service.on<Empty>("Ping", [](const Empty&) {});
  service.on<v1::FlattenOrder>("FlattenSet", [this](v1::FlattenOrder order) {
    if (order.sources().empty()) *order.mutable_sources() = order_.sources();
    order_ = std::move(order);
    changes.notify();
  });
  service.on<v1::ReplicaAddresses>("VolumeNarrow",
                                   [this](const auto& kept, const RpcContext& call) -> Result<void> {
                                     TRY(sleep_until(monotonic_now() + 2ms, call.stop));
                                     return membership.force_quorum(kept);
                                   });
  add_tree_calls(service);
  return service;
}

}  // namespace drover
