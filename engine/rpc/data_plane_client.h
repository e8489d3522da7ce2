#pragma once

#include "engine/rpc/rpc_peer.h"
#include "proto/data_plane.pb.h"
#include "sparse/base/backoff.h"

namespace drover {

// proto/data_plane.proto describes the calls. Each ends early on `stop`.
class DataPlaneClient {
 public:
  DataPlaneClient(const HostPort& address, std::stop_token stop)
      : peer_{"data plane", address}, stop_{std::move(stop)} {}

  // For a data plane that may have just been started.
  Result<void> await_listening() const {
    constexpr BackoffPolicy kBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}};
    TRY(retry_while_unavailable(kBackoff, std::chrono::seconds{3}, stop_, [this] { return list(); }));
    return {};
  }
  Result<void> start(const v1::InstanceSpec& spec) const {
    return peer_.command({method("InstanceStart"), spec, stop_});
  }
  Result<void> stop(const v1::InstanceName& name) const {
    return peer_.command({method("InstanceStop"), name, stop_});
  }
  Result<v1::InstanceStatuses> list() const {
    return peer_.query<v1::InstanceStatuses>(
        {method("InstanceList"), google::protobuf::Empty{}, stop_, kQueryDeadline});
  }
  Result<void> watch(const std::function<void(const v1::InstanceStatuses&)>& on_change) const {
    return peer_.follow({method("InstanceWatch"), google::protobuf::Empty{}, stop_}, on_change);
  }

 private:
  static std::string method(const char* name) { return std::string{"drover.v1.DataPlaneService."} + name; }

  const RpcPeer peer_;
  const std::stop_token stop_;
};

}  // namespace drover
