#pragma once

#include <memory>
#include <stop_token>

#include "sparse/base/fd.h"
#include "sparse/base/task_local.h"
#include "sparse/net/address.h"

namespace drover {

class Acceptor {
 public:
  virtual ~Acceptor() = default;

  virtual std::uint16_t port() const = 0;
  virtual Result<Fd> accept() = 0;
  // From any task: makes accept() fail.
  virtual void interrupt() = 0;
};

// The one seam to TCP. A simulation puts a network behind it that delays and partitions.
class Network {
 public:
  virtual ~Network() = default;

  virtual Result<Fd> connect(const HostPort& address, Duration timeout, const std::stop_token& stop) = 0;
  virtual Result<std::unique_ptr<Acceptor>> listen(const HostPort& address) = 0;
  // Fails as listen() would, but never lets a connection in.
  virtual Result<void> check_port_is_free(const HostPort& address) = 0;
};

// Replaces the kernel's network for a task, and for those that it starts.
inline constexpr TaskLocal<Network, Inherited::kYes> kNetworkOfTask;
Network& current_network();

// Takes the place of a socket file that nobody listens on, and removes the file when destroyed.
Result<std::unique_ptr<Acceptor>> listen_on_unix_path(const std::string& path);
Result<Fd> connect_to_unix_path(const std::string& path);

}  // namespace drover
