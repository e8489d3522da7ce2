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
    *reply = controller_.info();
    return Status::OK;
  }
  Status VolumeExport(ServerContext* context, const v1::ExportSpec* request, Empty*) override {
    return to_status(controller_.export_volume(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotCreate(ServerContext*, const v1::SnapshotCreateRequest* request,
                        v1::SnapshotName* reply) override {
    return to_status(controller_.create_snapshot(*request), reply);
  }
  Status SnapshotList(ServerContext*, const Empty*, v1::SnapshotListResponse* reply) override {
    return to_status(controller_.list_snapshots(), reply);
  }
  Status SnapshotRevert(ServerContext*, const v1::SnapshotName* request, Empty*) override {
    return to_status(controller_.revert(*request));
  }
  Status SnapshotClone(ServerContext* context, const v1::VolumeCloneRequest* request, Empty*) override {
    return to_status(controller_.clone(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotCloneStatus(ServerContext*, const Empty*, v1::CloneStatusByReplica* reply) override {
    return to_status(controller_.clone_status(), reply);
  }
  Status SnapshotCloneCancel(ServerContext*, const Empty*, Empty*) override {
    return to_status(controller_.cancel_clone());
  }

 private:
  Controller& controller_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_controller(const HostPort& address, Controller& controller) {
  return start_rpc_server(address, {std::make_shared<ControllerService>(controller)});
}

}  // namespace drover
