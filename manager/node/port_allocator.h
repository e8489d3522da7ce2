#pragma once

#include <mutex>
#include <set>

#include "sparse/net/address.h"

namespace drover {

// Hands out the ports of a node's instances and data planes. Safe from any thread.
//
// Each gets a block of ten, of which it listens on the first two, and on the later ones only while it
// receives a transfer. When blocks run short, a second one starts in the middle of a block.
class PortAllocator {
 public:
  PortAllocator(std::uint16_t first, std::uint16_t last) : first_{first}, last_{last} {}

  // `preferred` is taken if it is free.
  Result<HostPort> take(const std::string& host, std::uint32_t preferred = 0);
  // For one that is in use since before the agent started.
  void reserve(std::uint16_t port);
  void release(std::uint16_t port);

 private:
  // Needs mutex_ held.
  Result<HostPort> try_port(const std::string& host, std::uint32_t port);

  const std::uint16_t first_;
  const std::uint16_t last_;
  std::mutex mutex_;
  std::set<std::uint16_t> taken_;
};

// Whether nothing listens on the two ports that begin at `address`.
Result<void> check_ports_are_free(const HostPort& address);

}  // namespace drover
