#include "sparse/net/socket.h"

#include <boost/asio/basic_socket_acceptor.hpp>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include <atomic>
#include <vector>

#include "sparse/net/tls_session.h"

namespace drover {
namespace {

namespace asio = boost::asio;
using Protocol = asio::generic::stream_protocol;
using SystemError = boost::system::error_code;

// Asio's sockets need a context, though nothing here runs it: waits are poll calls with a deadline.
asio::io_context& context() {
  static asio::io_context shared;
  return shared;
}

Error network_error(const SystemError& error) { return Error{ErrorCode::kUnavailable, error.message()}; }

Result<void> wait_for(int fd, short event, std::optional<Duration> timeout) {
  pollfd watched{.fd = fd, .events = event};
  const int milliseconds =
      timeout ? static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(*timeout).count()) : -1;
  const auto ready = TEMP_FAILURE_RETRY(::poll(&watched, 1, milliseconds));
  if (ready < 0) return network_error({errno, boost::system::system_category()});
  if (ready == 0) {
    return fail(ErrorCode::kUnavailable, "timed out: the peer was silent for {:g} s", milliseconds / 1000.0);
  }
  return {};
}

void set_option(int fd, int level, int name, int value) {
  ::setsockopt(fd, level, name, &value, sizeof value);
}

void configure(Protocol::socket& socket) {
  const int fd = socket.native_handle();
  ::fcntl(fd, F_SETFD, FD_CLOEXEC);
  socket.non_blocking(true);
  // These fail harmlessly on Unix sockets.
  set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 30);
  set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 10);
}

Result<asio::ip::tcp::endpoint> endpoint_of(const HostPort& address) {
  SystemError error;
  const auto numeric = asio::ip::make_address(TRY(resolve(address)).host, error);
  if (error) return network_error(error);
  return asio::ip::tcp::endpoint{numeric, address.port};
}

bool is_abandoned_socket(const std::string& path) {
  struct stat status{};
  if (::lstat(path.c_str(), &status) != 0 || !S_ISSOCK(status.st_mode)) return false;
  SystemError error;
  error = asio::local::stream_protocol::socket{context()}.connect({path}, error);
  return error == asio::error::connection_refused;
}

}  // namespace

struct Socket::Impl {
  Protocol::socket socket{context()};
  std::optional<Duration> read_timeout;
  std::optional<Duration> write_timeout;

  std::unique_ptr<TlsSession> tls;
  std::atomic<bool> is_proven = false;

  int fd() { return socket.native_handle(); }
  // Beneath TLS.
  Result<std::size_t> read_some(MutableBytes into);
  Result<void> write(std::span<const Bytes> parts);
};

Result<std::size_t> Socket::Impl::read_some(MutableBytes into) {
  while (true) {
    SystemError error;
    const std::size_t count = socket.read_some(asio::buffer(into.data(), into.size()), error);
    if (!error || error == asio::error::eof) return count;
    if (error != asio::error::would_block) return network_error(error);
    TRY(wait_for(fd(), POLLIN, read_timeout));
  }
}

Result<void> Socket::Impl::write(std::span<const Bytes> parts) {
  std::vector<asio::const_buffer> buffers;
  for (const Bytes part : parts) {
    if (!part.empty()) buffers.emplace_back(part.data(), part.size());
  }
  for (std::span rest{buffers}; !rest.empty();) {
    SystemError error;
    std::size_t count = socket.write_some(rest, error);
    if (error == asio::error::would_block) {
      TRY(wait_for(fd(), POLLOUT, write_timeout));
      continue;
    }
    if (error) return network_error(error);
    for (; !rest.empty() && count >= rest.front().size(); rest = rest.subspan(1))
      count -= rest.front().size();
    if (count > 0) rest.front() += count;
  }
  return {};
}

Socket::Socket(std::unique_ptr<Impl> impl) : impl_{std::move(impl)} {}
Socket::Socket(Socket&&) noexcept = default;
Socket& Socket::operator=(Socket&&) noexcept = default;
Socket::~Socket() = default;

Result<Socket> Socket::connect(const HostPort& address, Duration timeout, const std::stop_token& stop) {
  const Protocol::endpoint endpoint{TRY(endpoint_of(address))};
  auto impl = std::make_unique<Impl>();
  impl->read_timeout = impl->write_timeout = timeout;
  SystemError error;
  if (impl->socket.open(endpoint.protocol(), error)) return network_error(error);
  configure(impl->socket);

  // Asio's own blocking connect has no deadline.
  const int fd = impl->fd();
  int failure = ::connect(fd, endpoint.data(), static_cast<socklen_t>(endpoint.size())) == 0 ? 0 : errno;
  if (failure == EINPROGRESS) {
    const std::stop_callback interrupt{stop, [fd] { ::shutdown(fd, SHUT_RDWR); }};
    TRY(wait_for(fd, POLLOUT, timeout).while_doing("connect"));
    socklen_t length = sizeof failure;
    ::getsockopt(fd, SOL_SOCKET, SO_ERROR, &failure, &length);
  }
  if (failure != 0) return network_error({failure, boost::system::system_category()}).while_doing("connect");
  return Socket{std::move(impl)};
}

Result<std::pair<Socket, Socket>> Socket::make_pair() {
  std::array<int, 2> descriptors{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, descriptors.data()) != 0)
    return fail_errno(errno, "make a pair of sockets");
  const auto adopt = [](int descriptor) {
    auto impl = std::make_unique<Impl>();
    impl->socket.assign(Protocol{AF_UNIX, 0}, descriptor);
    configure(impl->socket);
    return Socket{std::move(impl)};
  };
  return std::pair{adopt(descriptors[0]), adopt(descriptors[1])};
}

bool Socket::lacks_tls() const {
  if (!has_tls() || impl_->tls) return false;
  int family = 0;
  socklen_t length = sizeof family;
  return ::getsockopt(impl_->fd(), SOL_SOCKET, SO_DOMAIN, &family, &length) != 0 || family != AF_UNIX;
}

Result<void> Socket::secure(Party party, const std::stop_token& stop) {
  if (!lacks_tls()) return {};
  const std::stop_callback hang_up{stop, [this] { interrupt(); }};
  Impl* wire = impl_.get();
  auto session = TlsSession::shake_hands(
      {std::bind_front(&Impl::read_some, wire), [wire](Bytes data) { return wire->write({&data, 1}); }},
      party);
  if (!session && party != Party::kClient) close_gracefully(std::chrono::seconds{1});
  impl_->tls = TRY(std::move(session));
  return {};
}

void Socket::mark_proven() { impl_->is_proven = true; }
bool Socket::is_proven() const { return impl_->is_proven; }

Role Socket::peer_role() const { return impl_->tls ? impl_->tls->peer_role() : Role::kNone; }

void Socket::set_read_timeout(std::optional<Duration> timeout) { impl_->read_timeout = timeout; }
void Socket::set_write_timeout(std::optional<Duration> timeout) { impl_->write_timeout = timeout; }

Result<std::size_t> Socket::read_some(MutableBytes into) {
  return impl_->tls ? impl_->tls->read_some(into) : impl_->read_some(into);
}

Result<void> Socket::read(MutableBytes into) {
  while (!into.empty()) {
    const std::size_t count = TRY(read_some(into));
    if (count == 0) return fail(ErrorCode::kUnavailable, "the peer closed the connection");
    into = into.subspan(count);
  }
  return {};
}

Result<void> Socket::write(std::span<const Bytes> parts) {
  return impl_->tls ? impl_->tls->write(parts) : impl_->write(parts);
}

Result<std::size_t> Socket::write_at_once(std::span<const Bytes> parts) {
  if (impl_->tls) return std::size_t{0};
  // Asio would pass on no more than 64 parts.
  std::vector<iovec> vectors;
  vectors.reserve(parts.size());
  for (const Bytes part : parts.first(std::min<std::size_t>(parts.size(), IOV_MAX)))
    vectors.push_back({const_cast<std::byte*>(part.data()), part.size()});
  const msghdr message{.msg_iov = vectors.data(), .msg_iovlen = vectors.size()};
  const auto count = TEMP_FAILURE_RETRY(::sendmsg(impl_->fd(), &message, MSG_NOSIGNAL));
  if (count >= 0 || errno == EAGAIN) return static_cast<std::size_t>(std::max<ssize_t>(count, 0));
  return network_error({errno, boost::system::system_category()});
}

bool Socket::has_input() {
  return (impl_->tls && impl_->tls->has_input()) ||
         static_cast<bool>(wait_for(impl_->fd(), POLLIN, Duration::zero()));
}

void Socket::interrupt_reads() { ::shutdown(impl_->fd(), SHUT_RD); }
void Socket::interrupt() { ::shutdown(impl_->fd(), SHUT_RDWR); }

void Socket::close_gracefully(Duration patience) {
  ::shutdown(impl_->fd(), SHUT_WR);
  std::vector<std::byte> discarded(std::size_t{64} * 1024);
  const auto deadline = Clock::now() + patience;
  for (auto now = Clock::now(); now < deadline; now = Clock::now()) {
    set_read_timeout(deadline - now);
    if (const auto count = impl_->read_some(discarded); !count || *count == 0) return;
  }
}

int Socket::descriptor() const { return impl_->fd(); }

Socket::Path Socket::path() {
  // The kernel's tcp_info has grown past the C library's, and the two headers cannot be included together.
  struct {
    std::array<std::byte, 148> earlier_fields;
    std::uint32_t min_rtt;
    std::array<std::byte, 8> segment_counts;
    std::uint64_t delivery_rate;
  } info{};
  socklen_t length = sizeof info;
  if (::getsockopt(impl_->fd(), IPPROTO_TCP, TCP_INFO, &info, &length) != 0) return {};
  return {std::chrono::microseconds{info.min_rtt == UINT32_MAX ? 0 : info.min_rtt}, info.delivery_rate};
}

void watch_for_dead_peer(int socket) {
  constexpr int kProbeSeconds = 15;
  constexpr int kSilenceMilliseconds = 120'000;
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, kProbeSeconds);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, kProbeSeconds);
  set_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, kSilenceMilliseconds);
}

struct Listener::Impl {
  asio::basic_socket_acceptor<Protocol> acceptor{context()};
  std::string unix_path;

  Result<void> listen(const Protocol::endpoint& endpoint, std::string_view name) {
    SystemError error;
    if (acceptor.open(endpoint.protocol(), error) ||
        acceptor.set_option(asio::socket_base::reuse_address{true}, error) ||
        acceptor.bind(endpoint, error) || acceptor.listen(asio::socket_base::max_listen_connections, error)) {
      return fail_errno(error.value(), "listen on {}", name);
    }
    ::fcntl(acceptor.native_handle(), F_SETFD, FD_CLOEXEC);
    return {};
  }
};

Listener::Listener(std::unique_ptr<Impl> impl) : impl_{std::move(impl)} {}
Listener::Listener(Listener&&) noexcept = default;

Listener::~Listener() {
  if (impl_ && !impl_->unix_path.empty()) ::unlink(impl_->unix_path.c_str());
}

Result<Listener> Listener::on_tcp(const HostPort& address) {
  auto impl = std::make_unique<Impl>();
  TRY(impl->listen(TRY(endpoint_of(address)), address.text()));
  return Listener{std::move(impl)};
}

Result<Listener> Listener::on_unix_path(const std::string& path) {
  constexpr std::size_t kMaxPathBytes = sizeof(sockaddr_un::sun_path) - 1;
  if (path.empty() || path.size() > kMaxPathBytes) {
    return fail(ErrorCode::kInvalid, "a socket's path must have 1 to {} bytes: \"{}\"", kMaxPathBytes, path);
  }
  if (is_abandoned_socket(path)) ::unlink(path.c_str());
  auto impl = std::make_unique<Impl>();
  TRY(impl->listen(asio::local::stream_protocol::endpoint{path}, path));
  impl->unix_path = path;
  return Listener{std::move(impl)};
}

std::uint16_t Listener::port() const {
  asio::ip::tcp::endpoint bound;
  auto length = static_cast<socklen_t>(bound.capacity());
  return ::getsockname(impl_->acceptor.native_handle(), bound.data(), &length) == 0 ? bound.port() : 0;
}

Result<Socket> Listener::accept() {
  auto impl = std::make_unique<Socket::Impl>();
  SystemError error;
  if (impl_->acceptor.accept(impl->socket, error)) return network_error(error).while_doing("accept");
  configure(impl->socket);
  return Socket{std::move(impl)};
}

void Listener::interrupt() { ::shutdown(impl_->acceptor.native_handle(), SHUT_RDWR); }

}  // namespace drover
