#include "manager/node/node_client.h"

#include "engine/rpc/rpc_peer.h"

namespace drover {
namespace {

std::string node_method(const char* name) { return std::string{"drover.v1.NodeService."} + name; }

}  // namespace

NodeClient::NodeClient(const HostPort& address, const std::string& disk_id)
    : peer_{std::make_shared<RpcPeer>("agent", address, KeepAlive::kOn, disk_id)} {}

Result<v1::NodeReport> NodeClient::watch(const v1::NodeVersion& known, const std::stop_token& stop,
                                         Duration timeout) const {
  return peer_->query<v1::NodeReport>({node_method("NodeWatch"), known, stop, timeout});
}

Result<v1::NodeReport> NodeClient::create_replica(const v1::ReplicaCreateRequest& request,
                                                  const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("ReplicaCreate"), request, stop, kChangeDeadline});
}

Result<v1::NodeReport> NodeClient::adopt_replica(const v1::ReplicaAdoptRequest& request,
                                                 const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("ReplicaAdopt"), request, stop});
}

Result<v1::NodeReport> NodeClient::start_process(const v1::ProcessSpec& spec,
                                                 const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("ProcessStart"), spec, stop, kQueryDeadline});
}

Result<v1::NodeReport> NodeClient::stop_process(const v1::ResourceName& process,
                                                const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("ProcessStop"), process, stop, kQueryDeadline});
}

Result<v1::NodeReport> NodeClient::discard(const v1::ResourceName& resource,
                                           const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("Discard"), resource, stop, kChangeDeadline});
}

Result<v1::NodeReport> NodeClient::prepare_image(const v1::ImagePrepareRequest& request,
                                                 const std::stop_token& stop) const {
  return peer_->query<v1::NodeReport>({node_method("ImagePrepare"), request, stop, kQueryDeadline});
}

Result<v1::DataMap> NodeClient::map_replica(const v1::ReplicaMapRequest& request,
                                            const std::stop_token& stop) const {
  return peer_->query<v1::DataMap>({node_method("ReplicaMap"), request, stop, kQueryDeadline});
}

Result<void> NodeClient::send_image(const v1::ImageSendRequest& request, const std::stop_token& stop) const {
  return peer_->command({node_method("ImageSend"), request, stop});
}

}  // namespace drover
