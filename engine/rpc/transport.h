#pragma once

#include <functional>
#include <optional>
#include <stop_token>

#include "engine/rpc/control_address.h"
#include "engine/rpc/rpc_server.h"
#include "sparse/base/task_local.h"

// The one seam for control calls: bytes in, bytes and a status out. Behind it is gRPC, or a simulated
// network.
namespace drover {

inline constexpr std::size_t kMaxRpcMessageBytes = std::size_t{16} * 1024 * 1024;

// gRPC's status codes.
enum class RpcCode : std::uint8_t {
  kOk = 0,
  kCancelled = 1,
  kInvalidArgument = 3,
  kDeadlineExceeded = 4,
  kNotFound = 5,
  kAlreadyExists = 6,
  kPermissionDenied = 7,
  kResourceExhausted = 8,
  kFailedPrecondition = 9,
  kAborted = 10,
  kOutOfRange = 11,
  kUnimplemented = 12,
  kInternal = 13,
  kUnavailable = 14,
  kDataLoss = 15,
};

struct RpcStatus {
  RpcCode code = RpcCode::kOk;
  std::string message;
  // Whether a change that failed is known to have changed nothing. Absent if the peer does not say.
  std::optional<bool> is_rejection;
};

struct RpcRequest {
  std::string method;  // Like /drover.v1.ReplicaService/ReplicaGet.
  std::string body;
  // Ports get reused, so a caller may name the process that it means.
  std::string instance;
  bool has_streamed_reply = false;
  std::optional<Duration> timeout;
};

class RpcChannel {
 public:
  virtual ~RpcChannel() = default;

  virtual RpcStatus call(const RpcRequest& request, const std::function<void(std::string_view)>& on_reply,
                         const std::stop_token& stop) = 0;
};

struct RpcResponse {
  RpcStatus status;
  std::optional<std::string> body;
};

// Serves one call, in a task of its own. `send` streams a reply, and is false once the caller has gone.
// `stop` stops when the caller cancels or goes away, or the server shuts down.
using RpcDispatcher = std::function<RpcResponse(
    const RpcRequest& request, const std::function<bool(std::string)>& send, const std::stop_token& stop)>;

enum class KeepAlive : std::uint8_t {
  kOn,
  // For a peer whose death shows in another way. The pings then only find a connection that is broken by
  // itself.
  kRare,
  // Longhorn's servers hang up on a client that sends keep-alive pings.
  kOff,
};

class RpcTransport {
 public:
  virtual ~RpcTransport() = default;

  virtual std::unique_ptr<RpcChannel> connect(const ControlAddress& address, KeepAlive keep_alive) = 0;
  virtual Result<std::unique_ptr<RpcServer>> serve(const ControlAddress& address,
                                                   RpcDispatcher dispatcher) = 0;
};

// Replaces gRPC for a task, and for those that it starts.
inline constexpr TaskLocal<RpcTransport, Inherited::kYes> kRpcTransportOfTask;
RpcTransport& current_rpc_transport();

}  // namespace drover
