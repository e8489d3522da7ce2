#include "engine/nbd/tunnel.h"

#include <array>
#include <thread>
#include <vector>

#include "engine/nbd/wire.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::size_t kRelayBytes = std::size_t{128} * 1024;
constexpr Duration kConnectTimeout = std::chrono::seconds{10};
constexpr std::uint32_t kClientFlags = nbd::handshake_flag::kFixedNewstyle | nbd::handshake_flag::kNoZeroes;

using Greeting = std::array<std::byte, 18>;

// Leaves the server waiting for the next option.
Result<Socket> upgrade(const HostPort& address, Duration timeout, Greeting& greeting) {
  Socket server = TRY(Socket::connect(address, timeout, {}));
  TRY(server.read(greeting));
  TRY(server.write(
      ByteWriter{}.put(kClientFlags).put(nbd::kOptionMagic).put(nbd::option::kStartTls).put(0U).bytes()));
  std::array<std::byte, 20> reply{};
  TRY(server.read(reply));
  ByteWriter consent;
  consent.put(nbd::kOptionReplyMagic).put(nbd::option::kStartTls).put(nbd::option_reply::kAck).put(0U);
  if (text_of(reply) != consent.text())
    return fail(ErrorCode::kUnavailable, "the NBD server at {} does not speak TLS", address.text());
  TRY(server.secure(Party::kClient));
  server.set_read_timeout(std::nullopt);
  server.set_write_timeout(std::nullopt);
  watch_for_dead_peer(server.descriptor());
  return server;
}

void pass_on(Socket& from, Socket& to) {
  std::vector<std::byte> buffer(kRelayBytes);
  for (auto count = from.read_some(buffer); count && *count > 0 && to.write(Bytes{buffer}.first(*count));)
    count = from.read_some(buffer);
  from.interrupt();
  to.interrupt();
}

// The server has had our flags, so the client's must be the same.
Result<void> relay(Socket& client, Socket& server, const Greeting& greeting) {
  TRY(client.write(greeting));
  std::array<std::byte, 4> flags{};
  TRY(client.read(flags));
  if (ByteReader{flags}.get<std::uint32_t>() != kClientFlags)
    return fail(ErrorCode::kInvalid, "the client speaks an older NBD than a tunnel takes");
  const std::jthread replies{pass_on, std::ref(server), std::ref(client)};
  pass_on(client, server);
  return {};
}

}  // namespace

Result<Socket> connect_to_nbd_server(const HostPort& address, Duration timeout) {
  if (!has_tls()) return Socket::connect(address, timeout, {});
  Greeting greeting{};
  Socket server = TRY(upgrade(address, timeout, greeting));
  auto [near, far] = TRY(Socket::make_pair());
  std::thread{[client = std::move(far), server = std::move(server), greeting]() mutable {
    std::ignore = relay(client, server, greeting);
  }}.detach();
  return std::move(near);
}

NbdTunnel::NbdTunnel(Listener listener, HostPort server)
    : server_{std::move(server)},
      connections_{std::move(listener), std::bind_front(&NbdTunnel::serve, this)} {}

void NbdTunnel::serve(Socket& client) {
  ++clients_;
  has_been_used_ = true;
  client.mark_proven();
  Greeting greeting{};
  Result<Socket> server = upgrade(server_, kConnectTimeout, greeting);
  log_if_failed(server ? relay(client, *server, greeting) : server.error());
  --clients_;
}

}  // namespace drover
