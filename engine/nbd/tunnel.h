#pragma once

#include <atomic>
#include <memory>

#include "sparse/net/connection_server.h"

namespace drover {

// For NBD clients that speak no TLS, or not by our rules: the kernel, libnbd and qemu-img. To each client of
// a Unix socket, a server with TLS seems to greet and go on in the clear.
class NbdTunnel {
 public:
  NbdTunnel(Listener listener, HostPort server);

  // Whether a client has come, and none is left.
  bool is_spent() const { return has_been_used_ && clients_ == 0; }
  bool has_been_used() const { return has_been_used_; }

 private:
  void serve(Socket& client);

  const HostPort server_;
  std::atomic<int> clients_ = 0;
  std::atomic<bool> has_been_used_ = false;
  ConnectionServer connections_;
};

}  // namespace drover
