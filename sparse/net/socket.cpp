#include "sparse/net/socket.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <atomic>
#include <climits>
#include <vector>

#include "sparse/net/network.h"
#include "sparse/net/socket_calls.h"
#include "sparse/net/tls_session.h"

namespace drover {

struct Socket::Impl {
  // Reading or writing.
  struct Direction {
    short event;
    std::optional<Duration> timeout;
    StallCheck stall_check;
  };

  explicit Impl(Fd connected) : socket{std::move(connected)} {
    ::fcntl(fd(), F_SETFL, O_NONBLOCK);
    // These fail harmlessly on Unix sockets.
    set_socket_option(fd(), IPPROTO_TCP, TCP_NODELAY, 1);
    set_socket_option(fd(), SOL_SOCKET, SO_KEEPALIVE, 1);
    set_socket_option(fd(), IPPROTO_TCP, TCP_KEEPIDLE, 30);
    set_socket_option(fd(), IPPROTO_TCP, TCP_KEEPINTVL, 10);
  }

  int fd() const { return socket.get(); }
  // Beneath TLS.
  Result<std::size_t> read_some(MutableBytes into) const;
  Result<void> write(std::span<const Bytes> parts) const;

  // A waiting reader is woken only when this many bytes have arrived.
  void set_low_water_mark(std::size_t bytes) {
    if (std::exchange(low_water_mark, bytes) != bytes)
      set_socket_option(fd(), SOL_SOCKET, SO_RCVLOWAT, static_cast<int>(bytes));
  }

  // Repeats a call that gives a count or sets errno, for as long as it would block.
  template <class Call>
  Result<std::size_t> transfer(const Direction& direction, Call call) const {
    for (std::optional<Clock::time_point> began;;) {
      if (const ssize_t count = call(); count >= 0) return static_cast<std::size_t>(count);
      if (const int number = last_errno(); number != EAGAIN && number != EINTR) return network_error(number);
      Clock::time_point deadline = kNever;
      if (direction.timeout || direction.stall_check) {
        const Clock::time_point now = monotonic_now();
        began = began.value_or(now);
        if (direction.timeout) deadline = *began + *direction.timeout;
        if (now >= deadline) return silence_error(deadline - *began);
        if (direction.stall_check)
          deadline = std::min(deadline, now + TRY(direction.stall_check(now - *began)));
      }
      this_task().await_descriptor(fd(), direction.event, deadline);
    }
  }

  const Fd socket;
  Direction reading{POLLIN};
  Direction writing{POLLOUT};
  std::size_t low_water_mark = 1;
  std::unique_ptr<TlsSession> tls;
  std::atomic<bool> is_proven = false;
};

namespace {

constexpr std::size_t kWakeupBytes = std::size_t{512} * 1024;

std::vector<iovec> vectors_of(std::span<const Bytes> parts) {
  std::vector<iovec> vectors;
  vectors.reserve(parts.size());
  for (const Bytes part : parts) {
    if (!part.empty()) vectors.push_back({const_cast<std::byte*>(part.data()), part.size()});
  }
  return vectors;
}

ssize_t send_vectors(int socket, std::span<iovec> vectors) {
  const msghdr message{.msg_iov = vectors.data(),
                       .msg_iovlen = std::min<std::size_t>(vectors.size(), IOV_MAX)};
  return ::sendmsg(socket, &message, MSG_NOSIGNAL);
}

}  // namespace

Result<std::size_t> Socket::Impl::read_some(MutableBytes into) const {
  if (into.empty()) return std::size_t{0};
  this_task().yield();  // A peer that never pauses must not keep the thread.
  return transfer(reading, [&] { return ::recv(fd(), into.data(), into.size(), 0); });
}

Result<void> Socket::Impl::write(std::span<const Bytes> parts) const {
  std::vector<iovec> vectors = vectors_of(parts);
  for (std::span rest{vectors}; !rest.empty();) {
    std::size_t count = TRY(transfer(writing, [&] { return send_vectors(fd(), rest); }));
    for (; !rest.empty() && count >= rest.front().iov_len; rest = rest.subspan(1))
      count -= rest.front().iov_len;
    if (count > 0)
      rest.front() = {static_cast<char*>(rest.front().iov_base) + count, rest.front().iov_len - count};
  }
  return {};
}

Socket::Socket(std::unique_ptr<Impl> impl) : impl_{std::move(impl)} {}
Socket::Socket(Socket&&) noexcept = default;
Socket& Socket::operator=(Socket&&) noexcept = default;
Socket::~Socket() = default;

Result<Socket> Socket::connect(const HostPort& address, Duration timeout, const std::stop_token& stop) {
  auto impl = std::make_unique<Impl>(TRY(current_network().connect(address, timeout, stop)));
  impl->reading.timeout = impl->writing.timeout = timeout;
  return Socket{std::move(impl)};
}

Result<Socket> Socket::connect_to_unix_path(const std::string& path, Duration timeout) {
  auto impl = std::make_unique<Impl>(TRY(drover::connect_to_unix_path(path)));
  impl->reading.timeout = impl->writing.timeout = timeout;
  return Socket{std::move(impl)};
}

Result<std::pair<Socket, Socket>> Socket::make_pair() {
  std::array<int, 2> descriptors{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, descriptors.data()) != 0)
    return fail_errno(errno, "make a pair of sockets");
  const auto adopt = [](int descriptor) { return Socket{std::make_unique<Impl>(Fd{descriptor})}; };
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

void Socket::set_read_timeout(std::optional<Duration> timeout) { impl_->reading.timeout = timeout; }
void Socket::set_write_timeout(std::optional<Duration> timeout) { impl_->writing.timeout = timeout; }
void Socket::set_read_stall_check(StallCheck check) { impl_->reading.stall_check = std::move(check); }
void Socket::set_write_stall_check(StallCheck check) { impl_->writing.stall_check = std::move(check); }

Result<std::size_t> Socket::read_some(MutableBytes into) {
  return impl_->tls ? impl_->tls->read_some(into) : impl_->read_some(into);
}

Result<void> Socket::read(MutableBytes into) {
  // A large read is not woken for each segment. TLS may already hold a part of the data, and then the
  // socket's own count would never reach the mark.
  const bool batches = into.size() >= kWakeupBytes / 2 && !impl_->tls;
  Result<std::size_t> count = into.size();
  while (!into.empty() && count && *count > 0) {
    if (batches) impl_->set_low_water_mark(std::min(into.size(), kWakeupBytes));
    count = read_some(into);
    if (count) into = into.subspan(*count);
  }
  impl_->set_low_water_mark(1);
  if (!count) return count.error();
  if (!into.empty()) return fail(ErrorCode::kUnavailable, "the peer closed the connection");
  return {};
}

Result<void> Socket::write(std::span<const Bytes> parts) {
  return impl_->tls ? impl_->tls->write(parts) : impl_->write(parts);
}

Result<std::size_t> Socket::write_at_once(std::span<const Bytes> parts) {
  if (impl_->tls) return std::size_t{0};
  std::vector<iovec> vectors = vectors_of(parts);
  if (const ssize_t count = send_vectors(impl_->fd(), vectors); count >= 0)
    return static_cast<std::size_t>(count);
  const int number = last_errno();
  if (number == EAGAIN || number == EINTR) return std::size_t{0};
  return network_error(number);
}

bool Socket::has_input() {
  return (impl_->tls && impl_->tls->has_input()) || is_ready_now(impl_->fd(), POLLIN);
}

void Socket::interrupt_reads() { ::shutdown(impl_->fd(), SHUT_RD); }
void Socket::interrupt() { ::shutdown(impl_->fd(), SHUT_RDWR); }

void Socket::close_gracefully(Duration timeout) {
  ::shutdown(impl_->fd(), SHUT_WR);
  std::vector<std::byte> discarded(std::size_t{64} * 1024);
  const auto deadline = monotonic_now() + timeout;
  for (auto now = monotonic_now(); now < deadline; now = monotonic_now()) {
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
  constexpr int kUnansweredProbes = 7;
  set_socket_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, kProbeSeconds);
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, kProbeSeconds);
  // Not TCP_USER_TIMEOUT, which would also end a connection whose living peer has stopped reading.
  set_socket_option(socket, IPPROTO_TCP, TCP_KEEPCNT, kUnansweredProbes);
}

struct Listener::Impl {
  std::unique_ptr<Acceptor> acceptor;
};

Listener::Listener(std::unique_ptr<Impl> impl) : impl_{std::move(impl)} {}
Listener::Listener(Listener&&) noexcept = default;
Listener::~Listener() = default;

Result<Listener> Listener::on_tcp(const HostPort& address) {
  return Listener{std::make_unique<Impl>(Impl{TRY(current_network().listen(address))})};
}

Result<Listener> Listener::on_unix_path(const std::string& path) {
  return Listener{std::make_unique<Impl>(Impl{TRY(listen_on_unix_path(path))})};
}

std::uint16_t Listener::port() const { return impl_->acceptor->port(); }

Result<Socket> Listener::accept() {
  return Socket{std::make_unique<Socket::Impl>(TRY(impl_->acceptor->accept()))};
}

void Listener::interrupt() { impl_->acceptor->interrupt(); }

}  // namespace drover
