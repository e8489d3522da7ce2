#pragma once

// Heavy: only the files that make or serve gRPC calls include it.

#include <grpcpp/grpcpp.h>

#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <thread>

#include "engine/rpc/rpc_server.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

grpc::Status to_status(const Result<void>& outcome);

template <class Reply>
grpc::Status to_status(Result<Reply> outcome, Reply* reply) {
  if (!outcome) return to_status(outcome.error());
  *reply = std::move(*outcome);
  return grpc::Status::OK;
}

Result<std::unique_ptr<RpcServer>> start_rpc_server(const HostPort& address,
                                                    std::vector<std::shared_ptr<grpc::Service>> services);

// On a Unix socket, which nobody else may be serving.
Result<std::unique_ptr<RpcServer>> start_local_rpc_server(
    const std::string& path, std::vector<std::shared_ptr<grpc::Service>> services);

// Ports get reused, so a caller may name the process that it means. Fails if that is another one.
Result<void> check_instance(const grpc::ServerContext& context, const std::string& instance);

// Stops when the caller of a long call cancels it or goes away, or the server shuts down.
class CallerWatch {
 public:
  explicit CallerWatch(grpc::ServerContext& context);
  std::stop_token token() const { return gone_.get_token(); }

 private:
  std::stop_source gone_;
  std::jthread watcher_;
};

// A channel to one peer, whose errors say who that is.
class RpcPeer {
 public:
  // Longhorn's servers hang up on a client that sends keep-alive pings.
  enum class Pings : std::uint8_t { kOn, kOff };

  RpcPeer(std::string_view role, const HostPort& address, Pings pings = Pings::kOn,
          std::string instance = "");

  template <class Stub, class Request, class Reply>
  using Method = grpc::Status (Stub::*)(grpc::ClientContext*, const Request&, Reply*);

  // Without a deadline, a call lasts for as long as the peer answers pings.
  template <class Stub, class Request, class Reply>
  Result<Reply> call(Method<Stub, Request, Reply> method, const Request& request, const std::stop_token& stop,
                     std::optional<Duration> deadline = std::nullopt) const {
    Reply reply;
    Stub stub{channel_};
    TRY(run([&](grpc::ClientContext& context) { return (stub.*method)(&context, request, &reply); }, stop,
            deadline));
    return reply;
  }

  // For a method whose reply is empty.
  template <class Stub, class Request, class Reply>
  Result<void> order(Method<Stub, Request, Reply> method, const Request& request, const std::stop_token& stop,
                     std::optional<Duration> deadline = std::nullopt) const {
    TRY(call(method, request, stop, deadline));
    return {};
  }

  // For a method that answers with a stream.
  template <class Stub, class Request, class Reply>
  Result<void> follow(std::unique_ptr<grpc::ClientReader<Reply>> (Stub::*method)(grpc::ClientContext*,
                                                                                 const Request&),
                      const Request& request, const std::function<void(const Reply&)>& on_reply,
                      const std::stop_token& stop) const {
    Stub stub{channel_};
    const auto invoke = [&](grpc::ClientContext& context) {
      const auto reader = (stub.*method)(&context, request);
      for (Reply reply; reader->Read(&reply);) on_reply(reply);
      return reader->Finish();
    };
    return run(invoke, stop, std::nullopt);
  }

 private:
  Result<void> run(const std::function<grpc::Status(grpc::ClientContext&)>& invoke,
                   const std::stop_token& stop, std::optional<Duration> deadline) const;

  std::string description_;
  std::string instance_;
  std::shared_ptr<grpc::Channel> channel_;
};

// For calls that only look at the peer's memory.
inline constexpr Duration kQueryDeadline = std::chrono::seconds{20};
// For calls that wait for the peer's disk.
inline constexpr Duration kChangeDeadline = std::chrono::minutes{3};

}  // namespace drover
