#include "sparse/net/network.h"

#include <netdb.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <atomic>
#include <cstring>

#include "sparse/net/socket_calls.h"

namespace drover {
namespace {

struct Endpoint {
  sockaddr_storage storage{};
  socklen_t length = sizeof storage;

  sockaddr* address() { return reinterpret_cast<sockaddr*>(&storage); }
  Fd open_socket() const {
    return Fd{::socket(storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)};
  }
};

Result<Endpoint> tcp_endpoint(const HostPort& address) {
  const std::string host = TRY(resolve(address)).host;
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int failure = ::getaddrinfo(host.c_str(), std::to_string(address.port).c_str(), &hints, &found))
    return fail(ErrorCode::kUnavailable, "look up {}: {}", host, ::gai_strerror(failure));
  Endpoint endpoint{.length = found->ai_addrlen};
  std::memcpy(&endpoint.storage, found->ai_addr, found->ai_addrlen);
  ::freeaddrinfo(found);
  return endpoint;
}

Result<Endpoint> unix_endpoint(const std::string& path) {
  constexpr std::size_t kMaxPathBytes = sizeof(sockaddr_un::sun_path) - 1;
  if (path.empty() || path.size() > kMaxPathBytes) {
    return fail(ErrorCode::kInvalid, "a socket's path must have 1 to {} bytes: \"{}\"", kMaxPathBytes, path);
  }
  sockaddr_un local{.sun_family = AF_UNIX};
  path.copy(local.sun_path, path.size());
  Endpoint endpoint{.length = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size())};
  std::memcpy(&endpoint.storage, &local, sizeof local);
  return endpoint;
}

Result<Fd> bind_to(Endpoint endpoint, std::string_view name) {
  Fd socket = endpoint.open_socket();
  if (socket) set_socket_option(socket.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (socket && ::bind(socket.get(), endpoint.address(), endpoint.length) == 0) return socket;
  return fail_errno(last_errno(), "listen on {}", name);
}

class KernelAcceptor final : public Acceptor {
 public:
  KernelAcceptor(Fd socket, std::string unix_path)
      : socket_{std::move(socket)}, unix_path_{std::move(unix_path)} {}
  ~KernelAcceptor() override {
    if (!unix_path_.empty()) ::unlink(unix_path_.c_str());
  }

  static Result<std::unique_ptr<Acceptor>> open(Endpoint endpoint, const std::string& name) {
    Fd socket = TRY(bind_to(endpoint, name));
    if (::listen(socket.get(), SOMAXCONN) != 0) return fail_errno(last_errno(), "listen on {}", name);
    return std::make_unique<KernelAcceptor>(std::move(socket),
                                            endpoint.storage.ss_family == AF_UNIX ? name : "");
  }

  std::uint16_t port() const override {
    Endpoint bound;
    if (!unix_path_.empty() || ::getsockname(socket_.get(), bound.address(), &bound.length) != 0) return 0;
    return ntohs(reinterpret_cast<const sockaddr_in&>(bound.storage).sin_port);  // IPv6 has it there too.
  }

  Result<Fd> accept() override {
    while (!is_interrupted_) {
      if (Fd accepted{::accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK)})
        return accepted;
      const int number = last_errno();
      if (number != EAGAIN && number != EINTR && number != ECONNABORTED)
        return network_error(number).while_doing("accept");
      this_task().await_descriptor(socket_.get(), POLLIN, kNever);
    }
    return network_error(EINVAL).while_doing("accept");
  }

  void interrupt() override {
    is_interrupted_ = true;
    ::shutdown(socket_.get(), SHUT_RDWR);
  }

 private:
  const Fd socket_;
  const std::string unix_path_;
  std::atomic<bool> is_interrupted_ = false;
};

class KernelNetwork final : public Network {
 public:
  Result<Fd> connect(const HostPort& address, Duration timeout, const std::stop_token& stop) override {
    Endpoint endpoint = TRY(tcp_endpoint(address));
    Fd socket = endpoint.open_socket();
    if (!socket) return network_error(last_errno());
    const int fd = socket.get();
    int failure = ::connect(fd, endpoint.address(), endpoint.length) == 0 ? 0 : last_errno();
    if (failure == EINPROGRESS) {
      const std::stop_callback interrupt{stop, [fd] { ::shutdown(fd, SHUT_RDWR); }};
      for (const Clock::time_point deadline = monotonic_now() + timeout; !is_ready_now(fd, POLLOUT);) {
        if (monotonic_now() >= deadline) return silence_error(timeout).while_doing("connect");
        this_task().await_descriptor(fd, POLLOUT, deadline);
      }
      socklen_t length = sizeof failure;
      ::getsockopt(fd, SOL_SOCKET, SO_ERROR, &failure, &length);
    }
    if (failure != 0) return network_error(failure).while_doing("connect");
    return socket;
  }

  Result<std::unique_ptr<Acceptor>> listen(const HostPort& address) override {
    return KernelAcceptor::open(TRY(tcp_endpoint(address)), address.text());
  }

  Result<void> check_port_is_free(const HostPort& address) override {
    TRY(bind_to(TRY(tcp_endpoint(address)), address.text()));
    return {};
  }
};

bool is_abandoned_socket(Endpoint endpoint) {
  const Fd probe = endpoint.open_socket();
  return ::connect(probe.get(), endpoint.address(), endpoint.length) != 0 && last_errno() == ECONNREFUSED;
}

}  // namespace

Network& current_network() {
  static Network* const kernel = new KernelNetwork;
  Network* own = kNetworkOfTask.get();
  return own != nullptr ? *own : *kernel;
}

Result<std::unique_ptr<Acceptor>> listen_on_unix_path(const std::string& path) {
  const Endpoint endpoint = TRY(unix_endpoint(path));
  if (struct stat status{}; ::lstat(path.c_str(), &status) == 0) {
    if (!S_ISSOCK(status.st_mode))
      return fail(ErrorCode::kRefused, "listen on {}: it exists, and is not a socket", path);
    if (is_abandoned_socket(endpoint)) ::unlink(path.c_str());
  }
  return KernelAcceptor::open(endpoint, path);
}

Result<Fd> connect_to_unix_path(const std::string& path) {
  Endpoint endpoint = TRY(unix_endpoint(path));
  Fd socket = endpoint.open_socket();
  if (socket && ::connect(socket.get(), endpoint.address(), endpoint.length) == 0) return socket;
  return network_error(last_errno()).while_doing("connect to " + path);
}

}  // namespace drover
