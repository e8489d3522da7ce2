#include "engine/rpc/credentials.h"
#include "engine/rpc/grpc_core.h"

namespace drover::grpc_core {
namespace {

constexpr int kPingTimeoutMilliseconds = 15'000;
constexpr int kRarePingMilliseconds = 60'000;
constexpr int kReconnectMilliseconds = 100;
constexpr int kConnectTimeoutMilliseconds = 10'000;
// Long enough for a peer that is just starting, or that the channel has not yet seen come back.
constexpr Duration kReconnectWait = std::chrono::seconds{1};

grpc_channel* open_channel(const std::string& target, grpc_channel_credentials* credentials,
                           KeepAlive keep_alive) {
  queue();
  Arguments arguments;
  arguments.set(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.set(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.set(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.set(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.set(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2 * kReconnectMilliseconds);
  arguments.set(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectTimeoutMilliseconds);  // Despite its name.
  arguments.set(GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, kMaxRpcMessageBytes);
  if (keep_alive != KeepAlive::kOff) {
    arguments.set(GRPC_ARG_KEEPALIVE_TIME_MS,
                  keep_alive == KeepAlive::kRare ? kRarePingMilliseconds : kPingIntervalMilliseconds);
    arguments.set(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kPingTimeoutMilliseconds);
    arguments.set(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  }
  return grpc_channel_create(target.c_str(), credentials, arguments.get());
}

// The end of a call, as gRPC fills it in.
struct Ending {
  void await_in(Batch& batch) {
    batch.add(GRPC_OP_RECV_STATUS_ON_CLIENT).recv_status_on_client = {&trailers.array, &code, &details.raw};
  }

  RpcStatus status() const {
    RpcStatus status{static_cast<RpcCode>(code), text_of(details.raw)};
    if (const auto outcome = trailers.find(kOutcomeKey)) status.is_rejection = *outcome == kRejected;
    return status;
  }

  Metadata trailers;
  grpc_status_code code = GRPC_STATUS_UNKNOWN;
  Slice details;
};

class GrpcChannel final : public RpcChannel {
 public:
  GrpcChannel(const HostPort& address, KeepAlive keep_alive)
      : channel_{open_channel("dns:///" + address.text(), cluster_channel_credentials(), keep_alive),
                 grpc_channel_destroy} {}
  GrpcChannel(ShortSocketPath path, KeepAlive keep_alive)
      : path_{std::move(path)},
        channel_{open_channel("unix:" + path_->text(), plain_channel_credentials(), keep_alive),
                 grpc_channel_destroy} {}

  RpcStatus call(const RpcRequest& request, const std::function<void(std::string_view)>& on_reply,
                 const std::stop_token& stop) override {
    await_reconnection(stop);
    const Slice method{request.method};
    const Call call{grpc_channel_create_call(channel_.get(), nullptr, 0, queue(), method.raw, nullptr,
                                             request.timeout ? deadline_after(*request.timeout)
                                                             : gpr_inf_future(GPR_CLOCK_MONOTONIC),
                                             nullptr),
                    grpc_call_unref};
    const Slice instance{request.instance};
    grpc_metadata header{grpc_slice_from_static_string(kInstanceKey), instance.raw};
    Metadata headers;
    Ending ending;
    grpc_byte_buffer* reply = nullptr;

    Batch first;
    first.add(GRPC_OP_SEND_INITIAL_METADATA).send_initial_metadata = {request.instance.empty() ? 0U : 1U,
                                                                      &header};
    first.add_message(request.body);
    first.add(GRPC_OP_SEND_CLOSE_FROM_CLIENT);
    first.add(GRPC_OP_RECV_INITIAL_METADATA).recv_initial_metadata = {&headers.array};
    first.add(GRPC_OP_RECV_MESSAGE).recv_message = {&reply};
    if (!request.has_streamed_reply) ending.await_in(first);
    const std::stop_callback cancel{stop, [&call] { grpc_call_cancel(call.get(), nullptr); }};
    first.run(call.get());
    while (const std::optional<std::string> body = take_message(std::exchange(reply, nullptr))) {
      on_reply(*body);
      if (!request.has_streamed_reply) break;
      Batch next;
      next.add(GRPC_OP_RECV_MESSAGE).recv_message = {&reply};
      next.run(call.get());
    }
    if (request.has_streamed_reply) {
      Batch last;
      ending.await_in(last);
      last.run(call.get());
    }
    return ending.status();
  }

 private:
  void await_reconnection(const std::stop_token& stop) const {
    grpc_connectivity_state state = grpc_channel_check_connectivity_state(channel_.get(), 0);
    if (state != GRPC_CHANNEL_TRANSIENT_FAILURE) return;
    const gpr_timespec deadline = deadline_after(kReconnectWait);
    while (state != GRPC_CHANNEL_READY && !stop.stop_requested()) {
      Completion changed;
      grpc_channel_watch_connectivity_state(channel_.get(), state, deadline, queue(), changed.tag());
      if (!changed.wait()) return;
      state = grpc_channel_check_connectivity_state(channel_.get(), 1);
    }
  }

  const std::optional<ShortSocketPath> path_;
  const std::unique_ptr<grpc_channel, void (*)(grpc_channel*)> channel_;
};

class BrokenChannel final : public RpcChannel {
 public:
  explicit BrokenChannel(std::string why) : why_{std::move(why)} {}

  RpcStatus call(const RpcRequest& /*request*/, const std::function<void(std::string_view)>& /*on_reply*/,
                 const std::stop_token& /*stop*/) override {
    return {RpcCode::kUnavailable, why_};
  }

 private:
  const std::string why_;
};

}  // namespace

std::unique_ptr<RpcChannel> make_channel(const ControlAddress& address, KeepAlive keep_alive) {
  if (const auto* port = std::get_if<HostPort>(&address))
    return std::make_unique<GrpcChannel>(*port, keep_alive);
  Result<ShortSocketPath> path = ShortSocketPath::of(std::get<PrivateSocket>(address));
  if (!path) return std::make_unique<BrokenChannel>(path.error().message());
  return std::make_unique<GrpcChannel>(std::move(*path), keep_alive);
}

}  // namespace drover::grpc_core
