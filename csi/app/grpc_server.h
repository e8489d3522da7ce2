#pragma once

// Heavy: only the file that serves CSI's calls includes it.

#include <grpcpp/grpcpp.h>

#include <stop_token>
#include <thread>

#include "engine/rpc/rpc_server.h"
#include "sparse/base/result.h"

namespace drover {

grpc::Status to_status(const Result<void>& outcome);

// On a Unix socket, which nobody else may be serving.
Result<std::unique_ptr<RpcServer>> start_local_rpc_server(
    const std::string& path, std::vector<std::shared_ptr<grpc::Service>> services);

// Stops when the caller of a long call cancels it or goes away, or the server shuts down.
class CallerWatch {
 public:
  explicit CallerWatch(grpc::ServerContext& context);
  std::stop_token token() const { return gone_.get_token(); }

 private:
  std::stop_source gone_;
  std::jthread watcher_;
};

}  // namespace drover
