#include "engine/controller/controller_service.h"

#include "engine/rpc/rpc_service.h"

namespace drover {
namespace {

using google::protobuf::Empty;

// A call that one method of `part` serves, with the request and the stop token if it takes them.
template <class Request, class Part, class Method>
void route(RpcService& service, const char* name, Part& part, Method method) {
  service.on<Request>(name, [&part, method](const Request& request, const RpcContext& call) {
    if constexpr (std::is_invocable_v<Method, Part&, const Request&, const std::stop_token&>) {
      return (part.*method)(request, call.stop);
    } else if constexpr (std::is_invocable_v<Method, Part&, const Request&>) {
      return (part.*method)(request);
    } else if constexpr (std::is_invocable_v<Method, Part&, const std::stop_token&>) {
      return (part.*method)(call.stop);
    } else {
      return (part.*method)();
    }
  });
}

void add_volume_calls(RpcService& service, Controller& controller, Frontend& frontend) {
  const auto with_endpoint = [&frontend](Result<v1::VolumeInfo> info) {
    if (info) frontend.describe(*info);
    return info;
  };
  const auto report = [&controller, &frontend](const Empty&) -> Result<v1::VolumeReport> {
    v1::VolumeReport reply = TRY(controller.report());
    *reply.add_counters() = frontend.counters();
    frontend.describe(*reply.mutable_info());
    return reply;
  };
  service.on<Empty>("VolumeGet", [=, &controller](const Empty&) { return with_endpoint(controller.get()); });
  service.on<Empty>("ReplicaList",
                    [=, &controller](const Empty&) { return with_endpoint(controller.list_replicas()); });
  service.on<Empty>("VolumeReportGet", report);
  route<v1::FrontendSetRequest>(service, "FrontendSet", frontend, &Frontend::set);
  route<v1::ReplicaAddresses>(service, "VolumeNarrow", controller, &Controller::narrow);
  route<v1::ExportSpec>(service, "VolumeExport", controller, &Controller::export_volume);
  route<v1::VolumeExpandRequest>(service, "VolumeExpand", controller, &Controller::expand);
  route<Empty>(service, "VolumeScrub", controller, &Controller::scrub);
}

void add_snapshot_calls(RpcService& service, Controller& controller) {
  route<v1::SnapshotCreateRequest>(service, "SnapshotCreate", controller, &Controller::create_snapshot);
  route<Empty>(service, "SnapshotList", controller, &Controller::list_snapshots);
  route<v1::ExtentsQuery>(service, "SnapshotExtents", controller, &Controller::snapshot_extents);
  route<v1::SnapshotName>(service, "SnapshotRevert", controller, &Controller::revert);
  route<v1::SnapshotName>(service, "SnapshotRemove", controller, &Controller::remove_snapshot);
  route<Empty>(service, "SnapshotPurge", controller, &Controller::purge);
  route<Empty>(service, "SnapshotPurgeStatus", controller, &Controller::purge_status);
  route<v1::SnapshotName>(service, "SnapshotHash", controller, &Controller::hash);
  route<v1::SnapshotName>(service, "SnapshotHashCancel", controller, &Controller::cancel_hash);
  route<v1::SnapshotName>(service, "SnapshotHashStatus", controller, &Controller::hash_status);
}

void add_job_calls(RpcService& service, Controller& controller) {
  route<v1::VolumeCloneRequest>(service, "SnapshotClone", controller, &Controller::clone);
  route<Empty>(service, "SnapshotCloneStatus", controller, &Controller::clone_status);
  route<Empty>(service, "SnapshotCloneCancel", controller, &Controller::cancel_clone);
  route<v1::FlattenOrder>(service, "FlattenSet", controller, &Controller::flatten);
  route<Empty>(service, "TiesGet", controller, &Controller::ties);
  route<v1::ReplicaAddRequest>(service, "ReplicaAdd", controller, &Controller::add_replica);
  route<v1::ReplicaAddress>(service, "ReplicaRemove", controller, &Controller::remove_replica);
  route<Empty>(service, "ReplicaRebuildStatus", controller, &Controller::rebuild_status);
  route<v1::ReplicaAddress>(service, "ReplicaRebuildCancel", controller, &Controller::cancel_rebuild);
}

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller,
                                                    Frontend& frontend, std::string instance) {
  RpcService service{"drover.v1.ControllerService", [instance = std::move(instance)](const RpcContext& call) {
                       return check_instance(call, instance);
                     }};
  add_volume_calls(service, controller, frontend);
  add_snapshot_calls(service, controller);
  add_job_calls(service, controller);
  return start_rpc_server(address, {service});
}

}  // namespace drover
