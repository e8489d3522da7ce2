#include "engine/controller/controller_service.h"

#include "engine/controller/report_calls.h"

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

void add_volume_calls(RpcService& service, Controller& controller, VolumeEndpoint& endpoint) {
  const auto with_endpoint = [&endpoint](Result<v1::VolumeInfo> info) {
    if (info) endpoint.describe(*info);
    return info;
  };
  const auto report = [&controller, &endpoint]() -> Result<v1::VolumeReport> {
    v1::VolumeReport reply = TRY(controller.report());
    controller.volume.damage.add_to(*reply.add_counters() = endpoint.counters());
    endpoint.describe(*reply.mutable_info());
    return reply;
  };
  service.on<Empty>("VolumeGet",
                    [=, &controller](const Empty&) { return with_endpoint(controller.volume.describe()); });
  service.on<Empty>("ReplicaList", [=, &controller](const Empty&) {
    return with_endpoint(controller.rebuilds.list_replicas());
  });
  add_report_calls(service, controller.volume.changes, endpoint, report);
  service.on<v1::FrontendSetRequest>("FrontendSet", [&controller, &endpoint](const auto& request) {
    // Front ends wait for their last flush during a handover, so the backlog goes while I/O still runs.
    std::optional<Result<WriteThrottle::Hold>> slowed;
    if (request.address().empty() && !controller.volume.sessions.granted().empty())
      slowed.emplace(controller.volume.mirror.drain());
    return endpoint.set(request);
  });
  route<v1::ReplicaAddresses>(service, "VolumeNarrow", controller.volume, &ServedVolume::force_quorum);
  route<v1::ExportSpec>(service, "VolumeExport", controller.clones, &VolumeClones::export_volume);
  route<v1::VolumeExpandRequest>(service, "VolumeExpand", controller.volume, &ServedVolume::expand);
  route<Empty>(service, "VolumeScrub", controller.scrubs, &VolumeScrubs::run);
  route<v1::ScrubOrder>(service, "VolumeScrubStart", controller.scrubs, &VolumeScrubs::start);
}

void add_snapshot_calls(RpcService& service, Controller& controller) {
  route<v1::SnapshotCreateRequest>(service, "SnapshotCreate", controller.snapshots, &VolumeSnapshots::create);
  route<Empty>(service, "SnapshotList", controller.snapshots, &VolumeSnapshots::list);
  route<v1::ExtentsQuery>(service, "SnapshotExtents", controller.snapshots, &VolumeSnapshots::extents);
  route<v1::SnapshotName>(service, "SnapshotRevert", controller.snapshots, &VolumeSnapshots::revert);
  route<v1::SnapshotName>(service, "SnapshotRemove", controller.snapshots, &VolumeSnapshots::remove);
  route<Empty>(service, "SnapshotPurge", controller.snapshots, &VolumeSnapshots::purge);
  route<Empty>(service, "SnapshotPurgeStatus", controller.snapshots, &VolumeSnapshots::purge_status);
  route<v1::SnapshotName>(service, "SnapshotHash", controller.checks, &VolumeChecks::hash);
  route<v1::SnapshotName>(service, "SnapshotHashCancel", controller.checks, &VolumeChecks::cancel_hash);
  route<v1::SnapshotName>(service, "SnapshotHashStatus", controller.checks, &VolumeChecks::hash_status);
}

void add_job_calls(RpcService& service, Controller& controller) {
  route<v1::VolumeCloneRequest>(service, "SnapshotClone", controller.clones, &VolumeClones::start);
  route<Empty>(service, "SnapshotCloneStatus", controller.clones, &VolumeClones::status);
  route<Empty>(service, "SnapshotCloneCancel", controller.clones, &VolumeClones::cancel);
  route<v1::FlattenOrder>(service, "FlattenSet", controller.flattening, &VolumeFlattening::set_order);
  route<Empty>(service, "TiesGet", controller.flattening, &VolumeFlattening::dependencies);
  route<v1::ReplicaAddRequest>(service, "ReplicaAdd", controller.rebuilds, &Rebuilds::add_replica);
  route<v1::ReplicaAddress>(service, "ReplicaRemove", controller.rebuilds, &Rebuilds::remove_replica);
  route<Empty>(service, "ReplicaRebuildStatus", controller.rebuilds, &Rebuilds::status);
  route<v1::ReplicaAddress>(service, "ReplicaRebuildCancel", controller.rebuilds, &Rebuilds::cancel);
}

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller,
                                                    VolumeEndpoint& endpoint, std::string instance) {
  RpcService service{"drover.v1.ControllerService", [instance = std::move(instance)](const RpcContext& call) {
                       return check_instance(call, instance);
                     }};
  add_volume_calls(service, controller, endpoint);
  add_snapshot_calls(service, controller);
  add_job_calls(service, controller);
  return start_rpc_server(address, {service});
}

}  // namespace drover
