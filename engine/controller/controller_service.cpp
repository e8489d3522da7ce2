#include "engine/controller/controller_service.h"

#include "engine/rpc/grpc_support.h"
#include "proto/controller.grpc.pb.h"

namespace drover {
namespace {

using google::protobuf::Empty;
using grpc::ServerContext;
using grpc::Status;

class ControllerService final : public v1::ControllerService::Service {
 public:
  ControllerService(Controller& controller, Frontend& frontend, std::string instance)
      : controller_{controller}, frontend_{frontend}, instance_{std::move(instance)} {}

  Status VolumeGet(ServerContext* context, const Empty*, v1::VolumeInfo* reply) override {
    return with_endpoint(ask(context, &Controller::get, reply), *reply);
  }
  Status VolumeReportGet(ServerContext* context, const Empty*, v1::VolumeReport* reply) override {
    const Status status = ask(context, &Controller::report, reply);
    *reply->add_counters() = frontend_.counters();
    return with_endpoint(status, *reply->mutable_info());
  }
  Status VolumeNarrow(ServerContext* context, const v1::ReplicaAddresses* request, Empty*) override {
    return tell(context, &Controller::narrow, *request);
  }
  Status FrontendSet(ServerContext* context, const v1::FrontendSetRequest* request, Empty*) override {
    const Result<void> meant = check_instance(*context, instance_);
    return to_status(meant ? frontend_.set(*request) : meant);
  }
  Status VolumeExport(ServerContext* context, const v1::ExportSpec* request, Empty*) override {
    return tell(context, &Controller::export_volume, *request, CallerWatch{*context}.token());
  }
  Status VolumeExpand(ServerContext* context, const v1::VolumeExpandRequest* request, Empty*) override {
    return tell(context, &Controller::expand, *request);
  }
  Status VolumeScrub(ServerContext* context, const Empty*, v1::ScrubReportByReplica* reply) override {
    return ask(context, &Controller::scrub, reply, CallerWatch{*context}.token());
  }
  Status SnapshotCreate(ServerContext* context, const v1::SnapshotCreateRequest* request,
                        v1::SnapshotCreateResponse* reply) override {
    return ask(context, &Controller::create_snapshot, reply, *request);
  }
  Status SnapshotList(ServerContext* context, const Empty*, v1::SnapshotListResponse* reply) override {
    return ask(context, &Controller::list_snapshots, reply);
  }
  Status SnapshotExtents(ServerContext* context, const v1::ExtentsQuery* request,
                         v1::ExtentsPage* reply) override {
    return ask(context, &Controller::snapshot_extents, reply, *request);
  }
  Status SnapshotRevert(ServerContext* context, const v1::SnapshotName* request, Empty*) override {
    return tell(context, &Controller::revert, *request);
  }
  Status SnapshotRemove(ServerContext* context, const v1::SnapshotName* request, Empty*) override {
    return tell(context, &Controller::remove_snapshot, *request);
  }
  Status SnapshotPurge(ServerContext* context, const Empty*, Empty*) override {
    return tell(context, &Controller::purge);
  }
  Status SnapshotPurgeStatus(ServerContext* context, const Empty*, v1::StatusByReplica* reply) override {
    return ask(context, &Controller::purge_status, reply);
  }
  Status SnapshotHash(ServerContext* context, const v1::SnapshotName* request, Empty*) override {
    return tell(context, &Controller::hash, *request);
  }
  Status SnapshotHashCancel(ServerContext* context, const v1::SnapshotName* request, Empty*) override {
    return tell(context, &Controller::cancel_hash, *request);
  }
  Status SnapshotHashStatus(ServerContext* context, const v1::SnapshotName* request,
                            v1::StatusByReplica* reply) override {
    return ask(context, &Controller::hash_status, reply, *request);
  }
  Status SnapshotClone(ServerContext* context, const v1::VolumeCloneRequest* request, Empty*) override {
    return tell(context, &Controller::clone, *request, CallerWatch{*context}.token());
  }
  Status SnapshotCloneStatus(ServerContext* context, const Empty*, v1::StatusByReplica* reply) override {
    return ask(context, &Controller::clone_status, reply);
  }
  Status SnapshotCloneCancel(ServerContext* context, const Empty*, Empty*) override {
    return tell(context, &Controller::cancel_clone);
  }
  Status FlattenSet(ServerContext* context, const v1::FlattenOrder* request, Empty*) override {
    return tell(context, &Controller::flatten, *request);
  }
  Status TiesGet(ServerContext* context, const Empty*, v1::Ties* reply) override {
    return ask(context, &Controller::ties, reply);
  }

  Status ReplicaAdd(ServerContext* context, const v1::ReplicaAddRequest* request, Empty*) override {
    return tell(context, &Controller::add_replica, *request, CallerWatch{*context}.token());
  }
  Status ReplicaRemove(ServerContext* context, const v1::ReplicaAddress* request, Empty*) override {
    return tell(context, &Controller::remove_replica, *request);
  }
  Status ReplicaList(ServerContext* context, const Empty*, v1::VolumeInfo* reply) override {
    return with_endpoint(ask(context, &Controller::list_replicas, reply), *reply);
  }
  Status ReplicaRebuildStatus(ServerContext* context, const Empty*, v1::StatusByReplica* reply) override {
    return ask(context, &Controller::rebuild_status, reply);
  }
  Status ReplicaRebuildCancel(ServerContext* context, const v1::ReplicaAddress* request, Empty*) override {
    return tell(context, &Controller::cancel_rebuild, *request);
  }

 private:
  template <class Method, class... Arguments>
  Status tell(ServerContext* context, Method method, const Arguments&... arguments) {
    const Result<void> meant = check_instance(*context, instance_);
    return to_status(meant ? (controller_.*method)(arguments...) : meant);
  }

  template <class Method, class Reply, class... Arguments>
  Status ask(ServerContext* context, Method method, Reply* reply, const Arguments&... arguments) {
    const Result<void> meant = check_instance(*context, instance_);
    return meant ? to_status((controller_.*method)(arguments...), reply) : to_status(meant);
  }

  Status with_endpoint(const Status& status, v1::VolumeInfo& info) {
    frontend_.describe(info);
    return status;
  }

  Controller& controller_;
  Frontend& frontend_;
  const std::string instance_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller,
                                                    Frontend& frontend, std::string instance) {
  return start_rpc_server(address,
                          {std::make_shared<ControllerService>(controller, frontend, std::move(instance))});
}

}  // namespace drover
