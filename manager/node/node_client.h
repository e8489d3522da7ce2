#pragma once

#include <memory>
#include <stop_token>

#include "proto/node.pb.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

class RpcPeer;

// Several heartbeats.
inline constexpr Duration kNodeWatchTimeout = std::chrono::seconds{7};

// proto/node.proto describes the calls. Only the agent of `disk_id` answers. Safe from any thread.
class NodeClient {
 public:
  NodeClient(const HostPort& address, const std::string& disk_id);

  Result<v1::NodeReport> watch(const v1::NodeVersion& known, const std::stop_token& stop,
                               Duration timeout = kNodeWatchTimeout) const;
  Result<v1::NodeReport> create_replica(const v1::ReplicaCreateRequest& request,
                                        const std::stop_token& stop) const;
  Result<v1::NodeReport> adopt_replica(const v1::ReplicaAdoptRequest& request,
                                       const std::stop_token& stop) const;
  Result<v1::NodeReport> start_process(const v1::ProcessSpec& spec, const std::stop_token& stop) const;
  Result<v1::NodeReport> stop_process(const v1::ResourceName& process, const std::stop_token& stop) const;
  Result<v1::NodeReport> discard(const v1::ResourceName& resource, const std::stop_token& stop) const;
  Result<v1::NodeReport> prepare_image(const v1::ImagePrepareRequest& request,
                                       const std::stop_token& stop) const;
  Result<void> send_image(const v1::ImageSendRequest& request, const std::stop_token& stop) const;
  Result<v1::DataMap> map_replica(const v1::ReplicaMapRequest& request, const std::stop_token& stop) const;

 private:
  std::shared_ptr<const RpcPeer> peer_;
};

}  // namespace drover
