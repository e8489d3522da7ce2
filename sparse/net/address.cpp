#include "sparse/net/address.h"

#include <netdb.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <filesystem>
#include <memory>

#include "sparse/base/runtime.h"
#include "sparse/base/text.h"
#include "sparse/net/tls.h"

namespace drover {

std::string HostPort::text() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port)
                                             : fmt::format("[{}]:{}", host, port);
}

Result<HostPort> make_host_port(std::string_view host, std::uint64_t port) {
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  const auto allowed = [](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '.' || letter == '-' || letter == '_' || letter == ':';
  };
  if (host.empty() || host.size() > 253 || !std::ranges::all_of(host, allowed)) {
    return fail(ErrorCode::kInvalid, "{} is not a host name or an IP address", quote(host));
  }
  if (port == 0 || port > UINT16_MAX)
    return fail(ErrorCode::kInvalid, "port {} is not from 1 to 65535", port);
  return HostPort{std::string{host}, static_cast<std::uint16_t>(port)};
}

Result<HostPort> parse_host_port(std::string_view text) {
  std::string_view rest = trim(text);
  if (const std::size_t scheme = rest.find("://"); scheme != std::string_view::npos) {
    rest.remove_prefix(scheme + 3);
  }
  if (rest.ends_with('/')) rest.remove_suffix(1);
  const std::size_t colon = rest.rfind(':');
  const std::string_view host = rest.substr(0, colon);
  const auto port = colon == std::string_view::npos ? std::nullopt : parse_unsigned(rest.substr(colon + 1));
  if (!port || (host.find(':') != std::string_view::npos && !host.starts_with('['))) {
    return fail(ErrorCode::kInvalid, "{} is not an address; write HOST:PORT, like 127.0.0.1:9501",
                quote(text));
  }
  // Longhorn's users write ":9501" for every interface.
  return make_host_port(host.empty() ? "0.0.0.0" : host, *port);
}

Result<HostPort> resolve(const HostPort& address) {
  const BlockingScope blocking;
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int failure = ::getaddrinfo(address.host.c_str(), nullptr, &hints, &found); failure != 0) {
    return fail(ErrorCode::kUnavailable, "look up {}: {}", address.host, ::gai_strerror(failure));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner{found, ::freeaddrinfo};
  // IPv4 first, so that "localhost" and 127.0.0.1 meet.
  const addrinfo* chosen = found;
  while (chosen != nullptr && chosen->ai_family != AF_INET) chosen = chosen->ai_next;
  if (chosen == nullptr) chosen = found;
  std::array<char, NI_MAXHOST> numeric{};
  if (const int failure = ::getnameinfo(chosen->ai_addr, chosen->ai_addrlen, numeric.data(), numeric.size(),
                                        nullptr, 0, NI_NUMERICHOST);
      failure != 0) {
    return fail(ErrorCode::kUnavailable, "look up {}: {}", address.host, ::gai_strerror(failure));
  }
  return HostPort{numeric.data(), address.port};
}

Result<bool> is_loopback(const HostPort& address) {
  const std::string numeric = TRY(resolve(address)).host;
  return numeric.starts_with("127.") || numeric == "::1";
}

Result<void> check_listen_address(const HostPort& address, bool insecure) {
  if (std::error_code ignored;
      has_tls() && !std::filesystem::exists(tls_folder() + "/" + kCertificateFile, ignored))
    return fail(ErrorCode::kRefused, "listening needs {}/{}", tls_folder(), kCertificateFile);
  if (insecure || has_tls() || TRY(is_loopback(address))) return {};
  return fail(ErrorCode::kInvalid,
              "{} is not a loopback address, and traffic is not encrypted; pass --tls-dir, or --insecure on "
              "a network that you trust",
              address.text());
}

}  // namespace drover
