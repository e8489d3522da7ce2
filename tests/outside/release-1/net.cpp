#include <array>
#include <thread>

#include "parts.h"
#include "sparse/disk/file_system.h"
#include "sparse/net/address.h"
#include "sparse/net/allowed_paths.h"
#include "sparse/net/connection_server.h"
#include "sparse/net/http_connection.h"
#include "sparse/net/port_check.h"
#include "sparse/net/socket.h"
#include "sparse/net/tls.h"
#include "sparse/net/tls_context.h"
#include "sparse/net/tls_session.h"

namespace outside {
namespace {

using namespace drover;

constexpr Duration kTimeout = std::chrono::seconds{60};

Result<void> use_addresses() {
  const HostPort address = TRY(parse_host_port("tcp://127.0.0.1:9500"));
  const HostPort next = TRY(make_host_port(address.host, address.port + 1));
  CHECK(address.with_port_offset(1) == next && next.text() == "127.0.0.1:9501");
  CHECK(*resolve(address) == address && *is_loopback(address) && check_listen_address(address, false));
  CHECK(std::string{kAllowedPathsVariable} == "DROVER_ALLOWED_PATHS" && check_path_is_allowed("/"));
  return {};
}

Result<void> use_sockets(const std::string& folder) {
  auto [left, right] = TRY(Socket::make_pair());
  left.set_write_timeout(kTimeout);
  right.set_read_timeout(std::nullopt);
  TRY(left.write(bytes_of("a")));
  TRY(left.write(std::array{bytes_of("b")}));
  CHECK(*left.write_at_once(std::array{bytes_of("c")}) == 1 && right.has_input() && !left.lacks_tls());
  std::string text(3, '?');
  TRY(right.read(mutable_bytes_of(text)));
  left.close_gracefully({});
  CHECK(text == "abc" && *right.read_some(mutable_bytes_of(text)) == 0);
  right.interrupt_reads();
  right.interrupt();

  Listener listener = TRY(Listener::on_unix_path(folder + "/socket"));
  listener.interrupt();
  CHECK(!listener.accept());
  return {};
}

Result<void> echo(Socket& socket) {
  TRY(socket.secure(Party::kOpenServer));
  socket.mark_proven();
  HttpConnection http{socket};
  const HttpRequest request = TRY(http.read_request());
  CHECK(socket.is_proven() && http.has_unread_body() && request.method == "POST" && request.path == "/echo");
  HttpResponse response{.status = 201, .headers = {}, .body = std::string(request.body_bytes, '?')};
  TRY(http.read_body(mutable_bytes_of(response.body)));
  response.headers.set("number", TRY(request.query.number("number")));
  response.headers.set("role", std::string{name_of(socket.peer_role())});
  return http.write_response(response);
}

// Gives the role that the server saw.
Result<std::string> use_http() {
  static_assert(ConnectionServer::kMaxConnections > 0 && kMaxHttpHeaderBytes > 0);
  const ConnectionServer server{TRY(Listener::on_tcp({"127.0.0.1", 0})),
                                [](Socket& socket) { CHECK(echo(socket)); }, kHttpRefusal};
  const HostPort address{"127.0.0.1", server.port()};
  CHECK(!check_port_is_free(address));
  Socket socket = TRY(Socket::connect(address, kTimeout, {}));
  TRY(socket.secure(Party::kClient, {}));
  watch_for_dead_peer(socket.descriptor());
  const Socket::Path path = socket.path();
  CHECK(path.round_trip < kTimeout && path.bytes_per_second < kMaxContentBytes);

  HttpConnection http{socket};
  const HttpFields query{{"number", "7"}};
  CHECK(&http.socket() == &socket && std::distance(query.begin(), query.end()) == 1);
  TRY(http.write_request({.method = "POST", .path = "/echo", .query = query, .headers = {}},
                         std::array{bytes_of("body")}));
  const HttpResponse response = TRY(http.read_response(kMaxHttpReplyBytes));
  std::ignore = http.has_input();
  CHECK(response.status == 201 && response.body == "body" && response.headers.text("number") == "7");
  return std::string{response.headers.text("role")};
}

TlsSession::Wire wire_of(Socket& socket) {
  return {.read_some = [&socket](MutableBytes into) { return socket.read_some(into); },
          .write = [&socket](Bytes data) { return socket.write(data); }};
}

Result<void> use_tls_session() {
  std::pair<Socket, Socket> ends = TRY(Socket::make_pair());
  const std::jthread server{[&ends] {
    const auto session = TlsSession::shake_hands(wire_of(ends.second), Party::kServer);
    CHECK(session && (*session)->write(std::array{bytes_of("x")}));
  }};
  const auto session = TRY(TlsSession::shake_hands(wire_of(ends.first), Party::kClient));
  std::string text(1, '?');
  TRY(session->read_some(mutable_bytes_of(text)));
  CHECK(text == "x" && session->peer_role() == Role::kNode && !session->has_input());
  return {};
}

}  // namespace

Result<void> use_net(const std::string& folder) {
  CHECK(!has_tls());
  TRY(use_addresses());
  TRY(use_sockets(folder));
  TRY(use_http());
  return {};
}

Result<void> use_net_with_tls(const std::string& certificates) {
  CHECK(std::string{kTlsFolderVariable} == "DROVER_TLS_DIR" && role_named("read-only") == Role::kReadOnly);
  CHECK(has_full_access(Role::kAdmin) && !has_full_access(Role::kNone));
  for (const char* name : {kAuthorityFile, kKeyFile})
    CHECK(*real_file_system().exists(certificates + "/" + name));
  const std::string pem =
      TRY(read_whole_file(real_file_system(), certificates + "/" + kCertificateFile, kMiB));
  TRY(use_tls(certificates));
  const std::shared_ptr<SSL_CTX> context = TRY(current_tls_context());
  CHECK(role_in_pem(pem) == Role::kNode && role_in(SSL_CTX_get0_certificate(context.get())) == Role::kNode);
  std::ignore = last_tls_error();
  const std::string role = TRY(use_http());
  CHECK(!tls_folder().empty() && role == "node");
  return use_tls_session();
}

}  // namespace outside
