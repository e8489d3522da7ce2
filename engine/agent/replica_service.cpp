#include "engine/agent/replica_service.h"

#include "engine/rpc/grpc_support.h"
#include "proto/replica.grpc.pb.h"

namespace drover {
namespace {

using google::protobuf::Empty;
using grpc::ServerContext;
using grpc::Status;

class ReplicaService final : public v1::ReplicaService::Service {
 public:
  explicit ReplicaService(ReplicaHost& host) : host_{host} {}

  Status ReplicaGet(ServerContext*, const Empty*, v1::ReplicaInfo* reply) override {
    *reply = host_.info();
    return Status::OK;
  }
  Status ReplicaAttach(ServerContext*, const v1::ReplicaAttachRequest* request,
                       v1::Attachment* reply) override {
    return to_status(host_.attach(*request), reply);
  }
  Status ReplicaSnapshot(ServerContext*, const v1::ReplicaSnapshotRequest* request, Empty*) override {
    return to_status(host_.snapshot(*request));
  }
  Status ReplicaRevert(ServerContext*, const v1::ReplicaRevertRequest* request, Empty*) override {
    return to_status(host_.revert(*request));
  }

 private:
  ReplicaHost& host_;
};

class SyncAgentService final : public v1::SyncAgentService::Service {
 public:
  explicit SyncAgentService(SyncAgent& agent) : agent_{agent} {}

  Status VolumeExport(ServerContext* context, const v1::VolumeExportRequest* request, Empty*) override {
    return to_status(agent_.export_volume(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotClone(ServerContext* context, const v1::SnapshotCloneRequest* request, Empty*) override {
    return to_status(agent_.clone(*request, CallerWatch{*context}.token()));
  }
  Status SnapshotCloneStatus(ServerContext*, const v1::SnapshotCloneStatusRequest* request,
                             v1::CloneStatus* reply) override {
    return to_status(agent_.clone_status(*request), reply);
  }
  Status SnapshotCloneCancel(ServerContext*, const v1::SnapshotCloneCancelRequest* request, Empty*) override {
    return to_status(agent_.cancel_clone(*request));
  }

 private:
  SyncAgent& agent_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_replica(const HostPort& address, ReplicaHost& host,
                                                 SyncAgent& agent) {
  return start_rpc_server(
      address, {std::make_shared<ReplicaService>(host), std::make_shared<SyncAgentService>(agent)});
}

}  // namespace drover
