#include "engine/rpc/rpc_peer.h"

#include <google/protobuf/descriptor.h>

#include "engine/rpc/status_codes.h"

namespace drover {

std::string rpc_path_of(const std::string& method, const RpcPeer::Message& request,
                        const RpcPeer::Message& reply) {
  const auto* declared = google::protobuf::DescriptorPool::generated_pool()->FindMethodByName(method);
  CHECK(declared != nullptr);
  CHECK(declared->input_type() == request.GetDescriptor() &&
        declared->output_type() == reply.GetDescriptor());
  std::string path = "/" + method;
  path[path.rfind('.')] = '/';
  return path;
}

RpcPeer::RpcPeer(std::string_view role, const ControlAddress& address, KeepAlive keep_alive,
                 std::string instance)
    : description_{fmt::format("the {} at {}", role, text_of(address))},
      instance_{std::move(instance)},
      channel_{current_rpc_transport().connect(address, keep_alive)} {}

IoOutcome RpcPeer::run(const Call& call, Message& reply,
                       const std::function<void()>& on_streamed_reply) const {
  const RpcRequest request{rpc_path_of(call.method, call.request, reply), call.request.SerializeAsString(),
                           instance_, on_streamed_reply != nullptr, call.timeout};
  // gRPC's own refusal has the code by which ours mean a full disk.
  if (request.body.size() > kMaxRpcMessageBytes) {
    return IoOutcome::rejected(fail(ErrorCode::kUnavailable,
                                    "the request to {} is past the limit of {} bytes", description_,
                                    kMaxRpcMessageBytes));
  }
  bool is_readable = request.has_streamed_reply;
  const auto on_reply = [&](std::string_view body) {
    const bool is_parsed = reply.ParseFromArray(body.data(), static_cast<int>(body.size()));
    is_readable = is_parsed && (is_readable || !request.has_streamed_reply);
    if (is_readable && on_streamed_reply) on_streamed_reply();
  };
  const RpcStatus status = channel_->call(request, on_reply, call.stop);
  if (status.code != RpcCode::kOk)
    return call.stop.stop_requested() ? cancelled() : outcome_in(status, description_);
  if (is_readable) return IoOutcome::applied();
  return fail(ErrorCode::kIo, "the reply of {} is missing or malformed", description_);
}

}  // namespace drover
