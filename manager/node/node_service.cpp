#include "manager/node/node_service.h"

#include "engine/rpc/rpc_service.h"
#include "sparse/base/mutex.h"

namespace drover {
namespace {

// A change is answered with the node's report after it.
template <class Request>
void add_change(RpcService& service, const char* method, NodeAgent& agent,
                Result<void> (NodeAgent::*change)(const Request&)) {
  service.on<Request>(
      method, [&agent, change](const Request& request, const RpcContext& call) -> Result<v1::NodeReport> {
        // The manager may have gone on to undo it.
        if (call.stop.stop_requested()) return cancelled();
        TRY((agent.*change)(request));
        return agent.reporter().report(request.known());
      });
}

}  // namespace

Result<std::unique_ptr<RpcServer>> serve_node(const HostPort& address, NodeAgent& agent) {
  RpcService service{"drover.v1.NodeService", [&agent](const RpcContext& call) -> Result<void> {
                       TRY(check_instance(call, agent.disk_id()));
                       return agent.check_may_serve();
                     }};
  service.on<v1::NodeVersion>("NodeWatch", [&agent](const auto& known, const RpcContext& call) {
    return agent.reporter().watch(known, call.stop);
  });
  add_change(service, "ReplicaCreate", agent, &NodeAgent::create_replica);
  add_change(service, "ProcessStart", agent, &NodeAgent::start_process);
  add_change(service, "ProcessStop", agent, &NodeAgent::stop_process);
  add_change(service, "Discard", agent, &NodeAgent::discard);
  add_change(service, "ImagePrepare", agent, &NodeAgent::prepare_image);
  service.on<v1::ReplicaAdoptRequest>(
      "ReplicaAdopt", [&agent](const auto& request, const RpcContext& call) -> Result<v1::NodeReport> {
        TRY(agent.adopt_replica(request, call.stop));
        return agent.reporter().report(request.known());
      });
  service.on<v1::ImageSendRequest>("ImageSend", [&agent](const auto& request, const RpcContext& call) {
    return agent.send_image(request, call.stop);
  });
  // One map at a time, since each loads the extents of a whole chain.
  const auto mapping = std::make_shared<Mutex>();
  service.on<v1::ReplicaMapRequest>(
      "ReplicaMap", [&agent, mapping](const auto& request, const RpcContext& call) -> Result<v1::DataMap> {
        const MutexLock lock{*mapping};
        if (call.stop.stop_requested()) return cancelled();
        return agent.map_replica(request);
      });
  return start_rpc_server(address, {service});
}

}  // namespace drover
