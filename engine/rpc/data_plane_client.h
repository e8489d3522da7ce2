#pragma once

#include "engine/rpc/rpc_peer.h"
#include "proto/data_plane.pb.h"
#include "sparse/base/backoff.h"

namespace drover {

// proto/data_plane.proto describes the calls. Each ends early on `stop`.
class DataPlaneClient {
 public:
  DataPlaneClient(const ControlAddress& address, std::stop_token stop)
      : peer_{std::make_shared<RpcPeer>("data plane", address)}, stop_{std::move(stop)} {}

  // The same client, whose calls end on another token.
  DataPlaneClient until(std::stop_token stop) const {
    DataPlaneClient client = *this;
    client.stop_ = std::move(stop);
    return client;
  }

  // For a data plane that may have just been started.
  Result<void> await_listening() const {
    constexpr BackoffPolicy kBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}};
    TRY(retry_while_unavailable(kBackoff, std::chrono::seconds{3}, stop_, [this] { return list(); }));
    return {};
  }
  Result<void> start(const v1::InstanceSpec& spec) const {
    return peer_->command({method("InstanceStart"), spec, stop_});
  }
  Result<void> stop(const v1::InstanceName& name) const {
    return peer_->command({method("InstanceStop"), name, stop_});
  }
  Result<v1::InstanceStatuses> list(Duration timeout = kQueryDeadline) const {
    return peer_->query<v1::InstanceStatuses>(
        {method("InstanceList"), google::protobuf::Empty{}, stop_, timeout});
  }
  Result<void> watch(const v1::InstanceFilter& filter,
                     const std::function<void(const v1::InstanceStatuses&)>& on_change) const {
    return peer_->follow({method("InstanceWatch"), filter, stop_}, on_change);
  }

 private:
  static std::string method(const char* name) { return std::string{"drover.v1.DataPlaneService."} + name; }

  std::shared_ptr<const RpcPeer> peer_;
  std::stop_token stop_;
};

}  // namespace drover
