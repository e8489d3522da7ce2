#pragma once

#include <map>

#include "engine/rpc/rpc_peer.h"
#include "engine/rpc/status_codes.h"

namespace drover {

// What a handler knows of its call beside the request.
struct RpcContext {
  const std::string& instance;  // Empty if the caller names none.
  // Stops when the caller cancels or goes away, or the server shuts down.
  std::stop_token stop;
};

// Fails if the caller names another process than `own`.
Result<void> check_instance(const RpcContext& context, const std::string& own);

// The handlers of one service of a contract. Each call runs in a task of its own.
class RpcService {
 public:
  using Message = RpcPeer::Message;
  using Guard = std::function<Result<void>(const RpcContext&)>;
  template <class Reply>
  using Sender = std::function<bool(const Reply&)>;

  // `name` is like drover.v1.ReplicaService. A call that `guard` fails reaches no handler.
  explicit RpcService(std::string name, Guard guard = nullptr)
      : name_{std::move(name)}, guard_{std::move(guard)} {}

  // `handler` takes the request, and the context if it wants that. It returns the reply or a Result of it; or
  // for an empty reply nothing, a Result<void> or an IoOutcome.
  template <class Request, class Handler>
  void on(const char* method, const Handler& handler) {
    const auto invoke = [handler](const Message& request, const RpcContext& context) {
      if constexpr (std::is_invocable_v<const Handler&, const Request&>) {
        return handler(static_cast<const Request&>(request));
      } else {
        return handler(static_cast<const Request&>(request), context);
      }
    };
    using Returned = std::invoke_result_t<decltype(invoke), const Message&, const RpcContext&>;
    add(method, Request::default_instance(), reply_prototype<Returned>(),
        [invoke](const Message& request, const RpcContext& context, const Sender<Message>& /*send*/) {
          if constexpr (std::is_void_v<Returned>) {
            invoke(request, context);
            return response_of(Result<void>{});
          } else {
            return response_of(invoke(request, context));
          }
        });
  }

  // For a method that answers with a stream.
  template <class Request, class Reply>
  void on_stream(
      const char* method,
      std::function<Result<void>(const Request&, const RpcContext&, const Sender<Reply>&)> handler) {
    add(method, Request::default_instance(), Reply::default_instance(),
        [handler = std::move(handler)](const Message& request, const RpcContext& context,
                                       const Sender<Message>& send) {
          return RpcResponse{to_rpc_status(handler(static_cast<const Request&>(request), context, send))};
        });
  }

  // Nothing if the method is not one of this service's.
  std::optional<RpcResponse> dispatch(const RpcRequest& request, const std::function<bool(std::string)>& send,
                                      const std::stop_token& stop) const;

 private:
  using Handle = std::function<RpcResponse(const Message&, const RpcContext&, const Sender<Message>&)>;
  struct Method {
    const Message* request_prototype;
    Handle handle;
  };

  template <class Returned>
  static const Message& reply_prototype() {
    if constexpr (std::is_base_of_v<Message, Returned>) {
      return Returned::default_instance();
    } else if constexpr (requires(Returned returned) { *returned; }) {
      return std::remove_cvref_t<decltype(*std::declval<Returned>())>::default_instance();
    } else {
      return google::protobuf::Empty::default_instance();
    }
  }

  static RpcResponse response_of(const Message& reply);
  static RpcResponse response_of(const Result<void>& result) { return {to_rpc_status(result), ""}; }
  static RpcResponse response_of(const IoOutcome& outcome) { return {to_rpc_status(outcome), ""}; }
  template <class Reply>
  static RpcResponse response_of(const Result<Reply>& reply) {
    return reply ? response_of(*reply) : response_of(Result<void>{reply.error()});
  }

  void add(const char* method, const Message& request, const Message& reply, Handle handle);

  std::string name_;
  Guard guard_;
  std::map<std::string, Method> methods_;  // By gRPC's path.
};

Result<std::unique_ptr<RpcServer>> start_rpc_server(const ControlAddress& address,
                                                    std::vector<RpcService> services);
inline Result<std::unique_ptr<RpcServer>> start_rpc_server(const HostPort& address,
                                                           std::vector<RpcService> services) {
  return start_rpc_server(ControlAddress{address}, std::move(services));
}

}  // namespace drover
