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
  explicit ControllerService(Controller& controller) : controller_{controller} {}

  Status VolumeGet(ServerContext*, const Empty*, v1::VolumeInfo* reply) override {
    return to_status(controller_.get(), reply);
  }
  Status VolumeExport(ServerContext* context, const v1::ExportSpec* request, Empty*) override {
    return to_status(controller_.export_volume(*request, CallerWatch{*context}.token()));
  }
  Status VolumeExpand(ServerContext*, const v1::VolumeExpandRequest* request, Empty*) override {
    return to_status(controller_.expand(*request));
  }
  Status VolumeScrub(ServerContext* context, const Empty*, v1::ScrubReportByReplica* reply) override {
    return to_status(controller_.scrub(CallerWatch{*context}.token()), reply);
  }
  Status SnapshotCreate(ServerContext*, const v1::SnapshotCreateRequest* request,
                        v1::SnapshotCreateResponse* reply) override {
    return to_status(controller_.create_snapshot(*request), reply);
  }
  Status SnapshotList(ServerContext*, const Empty*, v1::SnapshotListResponse* reply) override {
    return to_status(controller_.list_snapshots(), reply);
  }
  Status SnapshotRevert(ServerContext*, const v1::SnapshotName* request, Empty*) override {
    return to_status(controller_.revert(*request));
  }
  Status SnapshotRemove(ServerContext*, const v1::SnapshotName* request, Empty*) override {
    return to_status(controller_.remove_snapshot(*request));
  }
  Status SnapshotPurge(ServerContext*, const Empty*, Empty*) override {
    return to_status(controller_.purge());
  }
  Status SnapshotPurgeStatus(ServerContext*, const Empty*, v1::StatusByReplica* reply) override {
    return to_status(controller_.purge_status(), reply);
  }
  Status SnapshotHash(ServerContext*, const v1::SnapshotName* request, Empty*) override {
    return to_status(controller_.hash(*request));
  }
  Status SnapshotHashCancel(ServerContext*, const v1::SnapshotName* request, Empty*) override {
    return to_status(controller_.cancel_hash(*request));
  }
  Status SnapshotHashStatus(ServerContext*, const v1::SnapshotName* request,
                            v1::StatusByReplica* reply) override {
    return to_status(controller_.hash_status(*request), reply);
  }
  Status SnapshotClone(ServerContext* context, const v1::VolumeCloneRequest* request, Empty*) override {
    return to_status(controller_.clone(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotCloneStatus(ServerContext*, const Empty*, v1::StatusByReplica* reply) override {
    return to_status(controller_.clone_status(), reply);
  }
  Status SnapshotCloneCancel(ServerContext*, const Empty*, Empty*) override {
    return to_status(controller_.cancel_clone());
  }
  Status ReplicaAdd(ServerContext* context, const v1::ReplicaAddRequest* request, Empty*) override {
    return to_status(controller_.add_replica(*request, CallerWatch{*context}.token()));
  }
  Status ReplicaRemove(ServerContext*, const v1::ReplicaAddress* request, Empty*) override {
    return to_status(controller_.remove_replica(*request));
  }
  Status ReplicaList(ServerContext*, const Empty*, v1::VolumeInfo* reply) override {
    return to_status(controller_.list_replicas(), reply);
  }
  Status ReplicaRebuildStatus(ServerContext*, const Empty*, v1::StatusByReplica* reply) override {
    return to_status(controller_.rebuild_status(), reply);
  }
  Status ReplicaRebuildCancel(ServerContext*, const v1::ReplicaAddress* request, Empty*) override {
    return to_status(controller_.cancel_rebuild(*request));
  }

 private:
  Controller& controller_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller) {
  return start_rpc_server(address, {std::make_shared<ControllerService>(controller)});
}

}  // namespace drover
