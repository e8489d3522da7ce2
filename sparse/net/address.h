#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

struct HostPort {
  std::string host;  // A name or an IP address, without brackets.
  std::uint16_t port = 0;

  std::string text() const;
  HostPort with_port_offset(int offset) const { return {host, static_cast<std::uint16_t>(port + offset)}; }
  bool operator==(const HostPort&) const = default;
};

// HOST:PORT or [IPV6]:PORT, with or without a scheme such as tcp:// in front.
Result<HostPort> parse_host_port(std::string_view text);
Result<HostPort> make_host_port(std::string_view host, std::uint64_t port);

// Refuses an address that other machines can reach, unless the process has TLS or the user has accepted that
// with `insecure`.
Result<void> check_listen_address(const HostPort& address, bool insecure);

// The address that a listener on `address` binds, in numbers.
Result<HostPort> resolve(const HostPort& address);

Result<bool> is_loopback(const HostPort& address);

}  // namespace drover
