#include "engine/nbd/tunnel.h"

#include <array>
#include <vector>

#include "engine/nbd/client_handshake.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

constexpr std::size_t kRelayBytes = std::size_t{128} * 1024;
constexpr Duration kConnectTimeout = std::chrono::seconds{10};

// Leaves the server waiting for the next option.
Result<Socket> upgrade(const HostPort& address, nbd::Greeting& greeting) {
  Socket server = TRY(Socket::connect(address, kConnectTimeout, {}));
  greeting = TRY(nbd::greet_server(server).while_doing("connect to " + address.text()));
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
Result<void> relay(Socket& client, Socket& server, const nbd::Greeting& greeting) {
  TRY(client.write(greeting));
  std::array<std::byte, 4> flags{};
  TRY(client.read(flags));
  if (ByteReader{flags}.get<std::uint32_t>() != nbd::kClientFlags)
    return fail(ErrorCode::kInvalid, "the client speaks an older NBD than a tunnel takes");
  const Task replies{[&] { pass_on(server, client); }};
  pass_on(client, server);
  return {};
}

}  // namespace

NbdTunnel::NbdTunnel(Listener listener, HostPort server)
    : server_{std::move(server)},
      connections_{std::move(listener), std::bind_front(&NbdTunnel::serve, this)} {}

void NbdTunnel::serve(Socket& client) {
  ++clients_;
  has_been_used_ = true;
  client.mark_proven();
  nbd::Greeting greeting{};
  Result<Socket> server = upgrade(server_, greeting);
  log_if_failed(server ? relay(client, *server, greeting) : server.error());
  --clients_;
}

}  // namespace drover
