#pragma once

namespace drover {

// Serves until destroyed. Destruction cancels the calls under way and waits for their handlers.
class RpcServer {
 public:
  virtual ~RpcServer() = default;
};

}  // namespace drover
