#pragma once

#include <google/protobuf/empty.pb.h>

#include "engine/device/io_outcome.h"
#include "engine/rpc/transport.h"

namespace drover {

// For calls that only look at the peer's memory.
inline constexpr Duration kQueryDeadline = std::chrono::seconds{20};
// For calls that wait for the peer's disk.
inline constexpr Duration kChangeDeadline = std::chrono::minutes{3};

// A channel to one peer, whose errors say who that is. A method is named as in its contract, like
// drover.v1.ReplicaService.ReplicaGet, and the types of its messages are checked against that.
// Without a timeout, a call lasts for as long as the peer answers keep-alive pings. Safe from any task.
class RpcPeer {
 public:
  using Message = google::protobuf::Message;
  struct Call {
    std::string method;
    const Message& request;
    std::stop_token stop;
    std::optional<Duration> timeout;
  };

  RpcPeer(std::string_view role, const ControlAddress& address, KeepAlive keep_alive = KeepAlive::kOn,
          std::string instance = "");

  template <class Reply>
  Result<Reply> query(const Call& call) const {
    Reply reply;
    TRY(run(call, reply, nullptr));
    return reply;
  }

  // For a method whose reply is empty.
  IoOutcome command(const Call& call) const {
    google::protobuf::Empty reply;
    return run(call, reply, nullptr);
  }

  // For a method that answers with a stream.
  template <class Reply>
  Result<void> follow(const Call& call, const std::function<void(const Reply&)>& on_reply) const {
    Reply reply;
    return run(call, reply, [&] { on_reply(reply); });
  }

 private:
  IoOutcome run(const Call& call, Message& reply, const std::function<void()>& on_streamed_reply) const;

  const std::string description_;
  const std::string instance_;
  const std::unique_ptr<RpcChannel> channel_;
};

// The name by which gRPC knows a method. It aborts unless the contract has one with these messages.
std::string rpc_path_of(const std::string& method, const RpcPeer::Message& request,
                        const RpcPeer::Message& reply);

}  // namespace drover
