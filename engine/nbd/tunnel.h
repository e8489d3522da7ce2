#pragma once

#include <atomic>
#include <memory>

#include "sparse/net/connection_server.h"

// For NBD clients that speak no TLS, or not by our rules: the kernel, libnbd and qemu-img.

namespace drover {

// A connection on which a server greets and goes on in the clear. With TLS it leads through threads of this
// process, which end when either side closes.
Result<Socket> connect_to_nbd_server(const HostPort& address, Duration timeout);

// The same for each client of a Unix socket.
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
