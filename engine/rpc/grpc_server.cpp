#include <sys/stat.h>

#include "engine/concurrency/worker_pool.h"
#include "engine/rpc/credentials.h"
#include "engine/rpc/grpc_core.h"
#include "sparse/net/socket.h"

namespace drover::grpc_core {
namespace {

constexpr std::size_t kMaxCallsAtOnce = 1024;
constexpr int kHandshakeMilliseconds = 10'000;
constexpr int kCallerPingMilliseconds = 60'000;
// A client connects again by itself.
constexpr int kIdleMilliseconds = 300'000;
// For the calls that are under way when the server stops.
constexpr Duration kShutdownGrace = std::chrono::milliseconds{200};

// One call, from its headers to its status.
class ServerCall {
 public:
  ServerCall(grpc_call* call, RpcRequest request, std::stop_token shutdown)
      : call_{call, grpc_call_unref}, request_{std::move(request)}, shutdown_{std::move(shutdown)} {
    Batch watch;
    watch.add(GRPC_OP_RECV_CLOSE_ON_SERVER).recv_close_on_server = {&was_cancelled_};
    watch.start(call, closed_);
  }
  ServerCall(const ServerCall&) = delete;
  ServerCall& operator=(const ServerCall&) = delete;
  ~ServerCall() { closed_.wait(); }

  void serve(const RpcDispatcher& dispatcher) {
    grpc_byte_buffer* message = nullptr;
    Batch receive;
    receive.add(GRPC_OP_RECV_MESSAGE).recv_message = {&message};
    receive.run(call_.get());
    std::optional<std::string> body = take_message(message);
    if (!body) return finish({{RpcCode::kInvalidArgument, "the call has no request"}});
    request_.body = std::move(*body);
    finish(dispatcher(request_, std::bind_front(&ServerCall::send, this), gone_.get_token()));
  }

  void finish(const RpcResponse& response) {
    const RpcStatus& status = response.status;
    Slice details{status.message};
    grpc_metadata trailer{
        grpc_slice_from_static_string(kOutcomeKey),
        grpc_slice_from_static_string(status.is_rejection == true ? kRejected.data() : "unknown")};
    Batch batch = next_batch();
    if (status.code == RpcCode::kOk && response.body) batch.add_message(*response.body);
    batch.add(GRPC_OP_SEND_STATUS_FROM_SERVER).send_status_from_server = {
        status.is_rejection ? 1U : 0U, &trailer, static_cast<grpc_status_code>(status.code), &details.raw};
    batch.run(call_.get());
  }

 private:
  Batch next_batch() {
    Batch batch;
    if (!std::exchange(has_sent_headers_, true)) batch.add(GRPC_OP_SEND_INITIAL_METADATA);
    return batch;
  }

  bool send(const std::string& body) {
    const MutexLock one_at_a_time{sending_};
    // A stream never ends by itself, so a shutdown would wait out its grace.
    if (!cut_at_shutdown_) {
      cut_at_shutdown_.emplace(shutdown_, [call = call_.get()] {
        grpc_call_cancel_with_status(call, GRPC_STATUS_UNAVAILABLE, "the server is stopping", nullptr);
      });
    }
    Batch batch = next_batch();
    batch.add_message(body);
    return batch.run(call_.get());
  }

  const Call call_;
  RpcRequest request_;
  const std::stop_token shutdown_;
  std::optional<std::stop_callback<std::function<void()>>> cut_at_shutdown_;
  std::stop_source gone_;
  int was_cancelled_ = 0;
  Completion closed_{[this] { gone_.request_stop(); }};
  Mutex sending_;
  bool has_sent_headers_ = false;
};

class GrpcServer final : public RpcServer {
 public:
  GrpcServer(const std::string& address, RpcDispatcher dispatcher, std::optional<ShortSocketPath> path = {})
      : path_{std::move(path)}, dispatcher_{std::move(dispatcher)} {
    grpc_completion_queue* const shared = queue();
    Arguments arguments;
    // With gRPC's default, two processes could share a port without either noticing.
    arguments.set(GRPC_ARG_ALLOW_REUSEPORT, 0);
    arguments.set(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, kPingIntervalMilliseconds / 2);
    arguments.set(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
    // So that a long call ends if its caller's machine has lost power.
    arguments.set(GRPC_ARG_KEEPALIVE_TIME_MS, kCallerPingMilliseconds);
    arguments.set(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kCallerPingMilliseconds);
    arguments.set(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
    arguments.set(GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, kMaxRpcMessageBytes);
    arguments.set(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, kHandshakeMilliseconds);
    arguments.set(GRPC_ARG_MAX_CONNECTION_IDLE_MS, kIdleMilliseconds);
    server_.reset(grpc_server_create(arguments.get(), nullptr));
    grpc_server_register_completion_queue(server_.get(), shared, nullptr);
    port_ = grpc_server_add_http2_port(server_.get(), address.c_str(),
                                       path_ ? plain_server_credentials() : cluster_server_credentials());
    if (port_ == 0) return;
    grpc_server_start(server_.get());
    calls_.post([this] { take_call(); });
  }

  ~GrpcServer() override {
    if (port_ == 0) return;
    Completion stopped;
    grpc_server_shutdown_and_notify(server_.get(), queue(), stopped.tag());
    shutdown_.request_stop();
    if (!stopped.has_ended_by(monotonic_now() + kShutdownGrace)) grpc_server_cancel_all_calls(server_.get());
    stopped.wait();
  }

  std::uint16_t port() const override { return static_cast<std::uint16_t>(port_); }

 private:
  // The task that gets a call serves it, and leaves the waiting to a new one.
  void take_call() {
    grpc_call* raw = nullptr;
    grpc_call_details details;
    grpc_call_details_init(&details);
    Metadata headers;
    Completion arrived;
    CHECK(grpc_server_request_call(server_.get(), &raw, &details, &headers.array, queue(), queue(),
                                   arrived.tag()) == GRPC_CALL_OK);
    const bool has_call = arrived.wait();
    const std::string method = text_of(details.method);
    grpc_call_details_destroy(&details);
    if (!has_call) return;
    calls_.post([this] { take_call(); });
    ServerCall call{
        raw, {.method = method, .instance = headers.find(kInstanceKey).value_or("")}, shutdown_.get_token()};
    if (++under_way_ <= kMaxCallsAtOnce) {
      call.serve(dispatcher_);
    } else {
      call.finish({{RpcCode::kUnavailable, fmt::format("it is at its limit of {} calls", kMaxCallsAtOnce)}});
    }
    --under_way_;
  }

  const std::optional<ShortSocketPath> path_;
  const RpcDispatcher dispatcher_;
  std::unique_ptr<grpc_server, void (*)(grpc_server*)> server_{nullptr, grpc_server_destroy};
  int port_ = 0;
  std::stop_source shutdown_;
  std::atomic<std::size_t> under_way_ = 0;
  WorkerPool calls_{SIZE_MAX};
};

Result<std::unique_ptr<RpcServer>> start_private_server(const PrivateSocket& socket,
                                                        RpcDispatcher dispatcher) {
  ShortSocketPath path = TRY(ShortSocketPath::of(socket));
  // gRPC would replace a socket that is in use.
  TRY(Listener::on_unix_path(path.text()).while_doing(socket.path));
  const std::string target = "unix:" + path.text();
  auto server = std::make_unique<GrpcServer>(target, std::move(dispatcher), std::move(path));
  if (server->port() == 0) return fail(ErrorCode::kRefused, "cannot listen on {}", socket.path);
  if (::chmod(socket.path.c_str(), S_IRUSR | S_IWUSR) != 0)
    return fail_errno(errno, "protect {}", socket.path);
  return server;
}

}  // namespace

Result<std::unique_ptr<RpcServer>> start_server(const ControlAddress& address, RpcDispatcher dispatcher) {
  if (const auto* socket = std::get_if<PrivateSocket>(&address))
    return start_private_server(*socket, std::move(dispatcher));
  const std::string numeric = TRY(resolve(std::get<HostPort>(address))).text();
  auto server = std::make_unique<GrpcServer>(numeric, std::move(dispatcher));
  if (server->port() == 0) return fail(ErrorCode::kRefused, "cannot listen on {}", numeric);
  return server;
}

}  // namespace drover::grpc_core
