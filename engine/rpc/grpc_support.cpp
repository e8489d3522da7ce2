#include "engine/rpc/grpc_support.h"

#include <grpc/support/log.h>
#include <grpcpp/resource_quota.h>

#include <array>

#include "engine/rpc/credentials.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/net/socket.h"

namespace drover {
namespace {

constexpr const char* kInstanceKey = "drover-instance-bin";
constexpr int kPingIntervalMilliseconds = 5'000;
constexpr int kPingTimeoutMilliseconds = 15'000;
constexpr int kReconnectMilliseconds = 100;
constexpr int kConnectTimeoutMilliseconds = 10'000;
constexpr int kMaxMessageBytes = 16 * 1024 * 1024;
constexpr int kMostCallsAtOnce = 1024;
constexpr int kHandshakeMilliseconds = 10'000;
// A client connects again by itself.
constexpr int kIdleMilliseconds = 300'000;
constexpr Duration kCallerCheckInterval = std::chrono::milliseconds{100};
// Long enough for a peer that is just starting, or that the channel has not yet seen come back.
constexpr Duration kConnectPatience = std::chrono::seconds{1};

struct CodePair {
  ErrorCode ours;
  grpc::StatusCode theirs;
};
constexpr std::array<CodePair, 11> kCodes{{{ErrorCode::kInvalid, grpc::INVALID_ARGUMENT},
                                           {ErrorCode::kNotFound, grpc::NOT_FOUND},
                                           {ErrorCode::kExists, grpc::ALREADY_EXISTS},
                                           {ErrorCode::kRefused, grpc::FAILED_PRECONDITION},
                                           {ErrorCode::kCorrupt, grpc::DATA_LOSS},
                                           {ErrorCode::kUnsupported, grpc::OUT_OF_RANGE},
                                           {ErrorCode::kDenied, grpc::PERMISSION_DENIED},
                                           {ErrorCode::kNoSpace, grpc::RESOURCE_EXHAUSTED},
                                           {ErrorCode::kIo, grpc::INTERNAL},
                                           // UNAVAILABLE is left to mean this very peer, not one behind it.
                                           {ErrorCode::kUnavailable, grpc::ABORTED},
                                           {ErrorCode::kCancelled, grpc::CANCELLED}}};

std::chrono::system_clock::time_point after(Duration duration) {
  return std::chrono::system_clock::now() + duration;
}

void take_over_log() {
  gpr_set_log_function([](gpr_log_func_args* entry) { log_warning("gRPC: {}", entry->message); });
}

class GrpcServer final : public RpcServer {
 public:
  GrpcServer(std::vector<std::shared_ptr<grpc::Service>> services, std::unique_ptr<grpc::Server> server,
             int port)
      : services_{std::move(services)}, server_{std::move(server)}, port_{static_cast<std::uint16_t>(port)} {}
  ~GrpcServer() override { server_->Shutdown(after(std::chrono::milliseconds{200})); }

  std::uint16_t port() const override { return port_; }

 private:
  std::vector<std::shared_ptr<grpc::Service>> services_;
  std::unique_ptr<grpc::Server> server_;
  std::uint16_t port_;
};

Result<std::unique_ptr<RpcServer>> start_server(const std::string& address,
                                                std::vector<std::shared_ptr<grpc::Service>> services) {
  take_over_log();
  grpc::ServerBuilder builder;
  // With gRPC's default, two processes could share a port without either noticing.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
                             kPingIntervalMilliseconds / 2);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  builder.SetMaxReceiveMessageSize(kMaxMessageBytes);
  builder.AddChannelArgument(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, kHandshakeMilliseconds);
  builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_IDLE_MS, kIdleMilliseconds);
  builder.SetResourceQuota(grpc::ResourceQuota{}.SetMaxThreads(kMostCallsAtOnce));
  int port = 0;
  builder.AddListeningPort(
      address,
      address.starts_with("unix:") ? grpc::InsecureServerCredentials() : cluster_server_credentials(), &port);
  for (const auto& service : services) builder.RegisterService(service.get());
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (!server) return fail(ErrorCode::kRefused, "cannot listen on {}", address);
  return std::make_unique<GrpcServer>(std::move(services), std::move(server), port);
}

}  // namespace

grpc::Status to_status(const Result<void>& outcome) {
  if (outcome) return grpc::Status::OK;
  const auto* pair = std::ranges::find(kCodes, outcome.error().code(), &CodePair::ours);
  // It travels in a header, and gRPC drops the call if that passes 8 KiB.
  return {pair->theirs, printable(outcome.error().message()).substr(0, 2048)};
}

Result<std::unique_ptr<RpcServer>> start_rpc_server(const HostPort& address,
                                                    std::vector<std::shared_ptr<grpc::Service>> services) {
  return start_server(TRY(resolve(address)).text(), std::move(services));
}

Result<std::unique_ptr<RpcServer>> start_local_rpc_server(
    const std::string& path, std::vector<std::shared_ptr<grpc::Service>> services) {
  TRY(Listener::on_unix_path(path));  // gRPC would take it from a running server.
  return start_server("unix:" + path, std::move(services));
}

Result<void> check_instance(const grpc::ServerContext& context, const std::string& instance) {
  const auto named = context.client_metadata().find(kInstanceKey);
  if (named == context.client_metadata().end() || named->second == instance) return {};
  return fail(ErrorCode::kDenied, "another process has taken this address: it is {}, not {}", quote(instance),
              quote({named->second.data(), named->second.size()}));
}

CallerWatch::CallerWatch(grpc::ServerContext& context)
    : watcher_{[this, &context](const std::stop_token& finished) {
        while (sleep_until(Clock::now() + kCallerCheckInterval, finished)) {
          if (context.IsCancelled()) gone_.request_stop();
        }
      }} {}

RpcPeer::RpcPeer(std::string_view role, const HostPort& address, Pings pings, std::string instance)
    : description_{fmt::format("the {} at {}", role, address.text())}, instance_{std::move(instance)} {
  take_over_log();
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2 * kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectTimeoutMilliseconds);  // Despite its name.
  arguments.SetMaxReceiveMessageSize(kMaxMessageBytes);
  if (pings == Pings::kOn) {
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kPingIntervalMilliseconds);
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kPingTimeoutMilliseconds);
    arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  }
  channel_ = grpc::CreateCustomChannel("dns:///" + address.text(), cluster_channel_credentials(), arguments);
}

Result<void> RpcPeer::run(const std::function<grpc::Status(grpc::ClientContext&)>& invoke,
                          const std::stop_token& stop, std::optional<Duration> deadline) const {
  if (channel_->GetState(false) == GRPC_CHANNEL_TRANSIENT_FAILURE)
    channel_->WaitForConnected(after(kConnectPatience));
  grpc::ClientContext context;
  if (!instance_.empty()) context.AddMetadata(kInstanceKey, instance_);
  if (deadline) context.set_deadline(after(*deadline));
  const std::stop_callback cancel{stop, [&context] { context.TryCancel(); }};
  const grpc::Status status = invoke(context);
  if (status.ok()) return {};
  if (stop.stop_requested()) return cancelled();
  if (status.error_code() == grpc::UNAVAILABLE) {
    return fail(ErrorCode::kUnavailable, "{} is unreachable: {}", description_, status.error_message());
  }
  if (status.error_code() == grpc::DEADLINE_EXCEEDED) {
    return fail(ErrorCode::kUnavailable, "timed out: {} did not answer", description_);
  }
  // gRPC's own refusals have the code by which ours mean a full disk.
  for (const char* limit : {"Threadpool Exhausted", "message larger than max"}) {
    if (status.error_code() == grpc::RESOURCE_EXHAUSTED &&
        status.error_message().find(limit) != std::string::npos)
      return fail(ErrorCode::kUnavailable, "{} is at a limit: {}", description_, status.error_message());
  }
  if (status.error_code() == grpc::UNIMPLEMENTED) {
    return fail(ErrorCode::kUnsupported, "something else answers in place of {}; check the address",
                description_);
  }
  const auto* pair = std::ranges::find(kCodes, status.error_code(), &CodePair::theirs);
  return Error{pair == kCodes.end() ? ErrorCode::kIo : pair->ours, status.error_message()};
}

}  // namespace drover
