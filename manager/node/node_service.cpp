#include "manager/node/node_service.h"

#include <mutex>

#include "engine/rpc/grpc_support.h"
#include "proto/node.grpc.pb.h"

namespace drover {
namespace {

using grpc::ServerContext;
using grpc::Status;

class NodeService final : public v1::NodeService::Service {
 public:
  explicit NodeService(NodeAgent& agent) : agent_{agent} {}

  Status NodeWatch(ServerContext* context, const v1::NodeVersion* request, v1::NodeReport* reply) override {
    const Result<void> meant = admit(*context);
    return meant ? to_status(agent_.watch(*request, CallerWatch{*context}.token()), reply) : to_status(meant);
  }
  Status ReplicaCreate(ServerContext* context, const v1::ReplicaCreateRequest* request,
                       v1::NodeReport* reply) override {
    return change(*context, &NodeAgent::create_replica, *request, reply);
  }
  Status ReplicaAdopt(ServerContext* context, const v1::ReplicaAdoptRequest* request,
                      v1::NodeReport* reply) override {
    Result<void> done = admit(*context);
    if (done) done = agent_.adopt_replica(*request, CallerWatch{*context}.token());
    return done ? to_status(agent_.report(), reply) : to_status(done);
  }
  Status ProcessStart(ServerContext* context, const v1::ProcessSpec* request,
                      v1::NodeReport* reply) override {
    return change(*context, &NodeAgent::start_process, *request, reply);
  }
  Status ProcessStop(ServerContext* context, const v1::ThingName* request, v1::NodeReport* reply) override {
    return change(*context, &NodeAgent::stop_process, *request, reply);
  }
  Status Discard(ServerContext* context, const v1::ThingName* request, v1::NodeReport* reply) override {
    return change(*context, &NodeAgent::discard, *request, reply);
  }
  Status ImagePrepare(ServerContext* context, const v1::ImagePrepareRequest* request,
                      v1::NodeReport* reply) override {
    return change(*context, &NodeAgent::prepare_image, *request, reply);
  }
  Status ImageSend(ServerContext* context, const v1::ImageSendRequest* request,
                   google::protobuf::Empty*) override {
    const Result<void> meant = admit(*context);
    return to_status(meant ? agent_.send_image(*request, CallerWatch{*context}.token()) : meant);
  }
  Status ReplicaMap(ServerContext* context, const v1::ReplicaMapRequest* request,
                    v1::DataMap* reply) override {
    const Result<void> meant = admit(*context);
    if (!meant) return to_status(meant);
    const std::lock_guard lock{mapping_};
    return context->IsCancelled() ? Status::CANCELLED : to_status(agent_.map_replica(*request), reply);
  }

 private:
  Result<void> admit(const ServerContext& context) {
    TRY(check_instance(context, agent_.disk_id()));
    return agent_.check_may_serve();
  }

  template <class Request>
  Status change(const ServerContext& context, Result<void> (NodeAgent::*method)(const Request&),
                const Request& request, v1::NodeReport* reply) {
    Result<void> done = admit(context);
    if (done) done = (agent_.*method)(request);
    return done ? to_status(agent_.report(), reply) : to_status(done);
  }

  NodeAgent& agent_;
  // One map at a time, since each loads the extents of a whole chain.
  std::mutex mapping_;
};

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_node(const HostPort& address, NodeAgent& agent) {
  return start_rpc_server(address, {std::make_shared<NodeService>(agent)});
}

}  // namespace drover
