#include "sparse/net/port_check.h"

#include <netdb.h>
#include <sys/socket.h>

#include <cerrno>
#include <memory>

#include "sparse/base/fd.h"

namespace drover {

Result<void> check_port_is_free(const HostPort& address) {
  const std::string host = TRY(resolve(address)).host;
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int failure = ::getaddrinfo(host.c_str(), std::to_string(address.port).c_str(), &hints, &found);
      failure != 0) {
    return fail(ErrorCode::kUnavailable, "look up {}: {}", host, ::gai_strerror(failure));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner{found, ::freeaddrinfo};
  const Fd probe{::socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  const int reuse = 1;
  if (!probe || ::setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &reuse, sizeof reuse) != 0 ||
      ::bind(probe.get(), found->ai_addr, found->ai_addrlen) != 0) {
    return fail_errno(errno, "listen on {}", address.text());
  }
  return {};
}

}  // namespace drover
