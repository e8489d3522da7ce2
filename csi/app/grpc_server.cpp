#include "csi/app/grpc_server.h"

#include <grpcpp/resource_quota.h>

#include "engine/rpc/grpc_setup.h"
#include "engine/rpc/status_codes.h"
#include "sparse/net/socket.h"

namespace drover {
namespace {

constexpr int kMaxCallsAtOnce = 1024;
constexpr int kHandshakeMilliseconds = 10'000;
constexpr int kIdleMilliseconds = 300'000;
constexpr Duration kCallerCheckInterval = std::chrono::milliseconds{100};

class LocalServer final : public RpcServer {
 public:
  LocalServer(std::vector<std::shared_ptr<grpc::Service>> services, std::unique_ptr<grpc::Server> server)
      : services_{std::move(services)}, server_{std::move(server)} {}
  ~LocalServer() override {
    server_->Shutdown(std::chrono::system_clock::now() + std::chrono::milliseconds{200});
  }

  std::uint16_t port() const override { return 0; }

 private:
  std::vector<std::shared_ptr<grpc::Service>> services_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

grpc::Status to_status(const Result<void>& outcome) {
  const RpcStatus status = to_rpc_status(outcome);
  return {static_cast<grpc::StatusCode>(status.code), status.message};
}

Result<std::unique_ptr<RpcServer>> start_local_rpc_server(
    const std::string& path, std::vector<std::shared_ptr<grpc::Service>> services) {
  TRY(Listener::on_unix_path(path));  // gRPC would take it from a running server.
  set_up_grpc();
  grpc::ServerBuilder builder;
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  builder.AddChannelArgument(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, kHandshakeMilliseconds);
  builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_IDLE_MS, kIdleMilliseconds);
  builder.SetMaxReceiveMessageSize(kMaxRpcMessageBytes);
  builder.SetResourceQuota(grpc::ResourceQuota{}.SetMaxThreads(kMaxCallsAtOnce));
  builder.AddListeningPort("unix:" + path, grpc::InsecureServerCredentials());
  for (const auto& service : services) builder.RegisterService(service.get());
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (!server) return fail(ErrorCode::kRefused, "cannot listen on unix:{}", path);
  return std::make_unique<LocalServer>(std::move(services), std::move(server));
}

CallerWatch::CallerWatch(grpc::ServerContext& context)
    : watcher_{[this, &context](const std::stop_token& finished) {
        while (sleep_until(Clock::now() + kCallerCheckInterval, finished)) {
          if (context.IsCancelled()) gone_.request_stop();
        }
      }} {}

}  // namespace drover
