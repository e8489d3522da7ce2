#include "engine/rpc/rpc_service.h"

#include "sparse/base/text.h"

namespace drover {

Result<void> check_instance(const RpcContext& context, const std::string& own) {
  if (context.instance.empty() || context.instance == own) return {};
  return fail(ErrorCode::kDenied, "another process has taken this address: it is {}, not {}", quote(own),
              quote(context.instance));
}

void RpcService::add(const char* method, const Message& request, const Message& reply, Handle handle) {
  const std::string path = rpc_path_of(name_ + "." + method, request, reply);
  CHECK(methods_.emplace(path, Method{&request, std::move(handle)}).second);
}

RpcResponse RpcService::response_of(const Message& reply) {
  std::string body = reply.SerializeAsString();
  if (body.size() <= kMaxRpcMessageBytes) return {{}, std::move(body)};
  return response_of(Result<void>{
      fail(ErrorCode::kUnavailable, "the reply is past the limit of {} bytes", kMaxRpcMessageBytes)});
}

std::optional<RpcResponse> RpcService::dispatch(const RpcRequest& request,
                                                const std::function<bool(std::string)>& send,
                                                const std::stop_token& stop) const {
  const auto method = methods_.find(request.method);
  if (method == methods_.end()) return std::nullopt;
  const RpcContext context{request.instance, stop};
  if (const Result<void> admitted = guard_ ? guard_(context) : Result<void>{}; !admitted)
    return response_of(admitted);
  const std::unique_ptr<Message> message{method->second.request_prototype->New()};
  if (!message->ParseFromString(request.body))
    return response_of(
        Result<void>{fail(ErrorCode::kInvalid, "the request is not a {}", message->GetTypeName())});
  return method->second.handle(*message, context,
                               [&send](const Message& reply) { return send(reply.SerializeAsString()); });
}

Result<std::unique_ptr<RpcServer>> start_rpc_server(const ControlAddress& address,
                                                    std::vector<RpcService> services) {
  const auto dispatch = [services = std::move(services)](const RpcRequest& request,
                                                         const std::function<bool(std::string)>& send,
                                                         const std::stop_token& stop) -> RpcResponse {
    for (const RpcService& service : services) {
      if (std::optional<RpcResponse> response = service.dispatch(request, send, stop))
        return std::move(*response);
    }
    return {{RpcCode::kUnimplemented}};
  };
  return current_rpc_transport().serve(address, dispatch);
}

}  // namespace drover
