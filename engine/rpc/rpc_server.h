#pragma once

#include <cstdint>

namespace drover {

// Serves until destroyed. Destruction cancels the calls under way and waits for their handlers.
class RpcServer {
 public:
  virtual ~RpcServer() = default;
  virtual std::uint16_t port() const = 0;
};

}  // namespace drover
