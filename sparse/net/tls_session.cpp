#include "sparse/net/tls_session.h"

#include <openssl/err.h>

#include "sparse/net/tls_context.h"

namespace drover {
namespace {

constexpr std::size_t kBurstBytes = std::size_t{128} * 1024;
constexpr std::size_t kRecordBytes = std::size_t{16} * 1024;
// A peer that trickles its handshake holds a connection, and has shown nothing yet.
constexpr Duration kHandshakeLimit = std::chrono::seconds{10};

}  // namespace

TlsSession::TlsSession(Wire wire, ssl_st* ssl)
    : wire_{std::move(wire)}, incoming_(kBurstBytes), ssl_{ssl, SSL_free} {
  // A memory BIO would clear and copy each byte once more.
  static BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "drover");
    BIO_meth_set_read_ex(made, take_incoming);
    BIO_meth_set_write_ex(made, add_outgoing);
    BIO_meth_set_ctrl(made, [](BIO*, int command, long, void*) { return long{command == BIO_CTRL_FLUSH}; });
    return made;
  }();
  BIO* bio = BIO_new(method);
  CHECK(ssl != nullptr && bio != nullptr);
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl, bio, bio);
}

int TlsSession::take_incoming(bio_st* bio, char* into, std::size_t room, std::size_t* count) {
  Bytes& rest = static_cast<TlsSession*>(BIO_get_data(bio))->undecrypted_;
  BIO_clear_retry_flags(bio);
  *count = std::min(room, rest.size());
  if (*count == 0) {
    BIO_set_retry_read(bio);
    return 0;
  }
  std::memcpy(into, rest.data(), *count);
  rest = rest.subspan(*count);
  return 1;
}

int TlsSession::add_outgoing(bio_st* bio, const char* data, std::size_t length, std::size_t* count) {
  std::vector<char>& outgoing = static_cast<TlsSession*>(BIO_get_data(bio))->outgoing_;
  outgoing.insert(outgoing.end(), data, data + length);
  *count = length;
  return 1;
}

Result<std::unique_ptr<TlsSession>> TlsSession::shake_hands(Wire wire, Party party) {
  auto session = std::make_unique<TlsSession>(std::move(wire), SSL_new(TRY(current_tls_context()).get()));
  SSL* ssl = session->ssl_.get();
  party == Party::kClient ? SSL_set_connect_state(ssl) : SSL_set_accept_state(ssl);
  SSL_set_verify(ssl, SSL_VERIFY_PEER | (party == Party::kServer ? SSL_VERIFY_FAIL_IF_NO_PEER_CERT : 0),
                 nullptr);
  for (const Clock::time_point deadline = monotonic_now() + kHandshakeLimit;;) {
    ERR_clear_error();
    const int state = SSL_get_error(ssl, SSL_do_handshake(ssl));
    if (state != SSL_ERROR_NONE && state != SSL_ERROR_WANT_READ) {
      const Error error = session->failure();
      std::ignore = session->send();  // The alert tells the peer why.
      return error;
    }
    TRY(session->send());
    if (state == SSL_ERROR_NONE) break;
    if (monotonic_now() > deadline) return fail(ErrorCode::kUnavailable, "timed out in the TLS handshake");
    if (!TRY(session->receive()))
      return fail(ErrorCode::kUnavailable, "the peer closed the connection in the TLS handshake");
  }
  session->peer_role_ = role_in(SSL_get0_peer_certificate(ssl));
  if (party == Party::kOpenServer || has_full_access(session->peer_role_)) return session;
  return fail(ErrorCode::kUnavailable, "TLS: the peer's certificate has neither the role node nor admin");
}

Error TlsSession::failure() const {
  const long verdict = SSL_get_verify_result(ssl_.get());
  const bool is_plain = ERR_GET_REASON(ERR_peek_error()) == SSL_R_WRONG_VERSION_NUMBER;
  const std::string reason = last_tls_error();
  if (is_plain)
    return fail(ErrorCode::kUnavailable, "the peer does not speak TLS: only this side has --tls-dir");
  if (verdict == X509_V_OK) return fail(ErrorCode::kUnavailable, "TLS: {}", reason);
  return fail(ErrorCode::kUnavailable, "TLS: the peer's certificate is refused: {}",
              X509_verify_cert_error_string(verdict));
}

// OpenSSL asks for more only when it has taken all that came before.
Result<bool> TlsSession::receive() {
  const std::size_t count = TRY(wire_.read_some(incoming_));
  const MutexLock lock{mutex_};
  undecrypted_ = Bytes{incoming_}.first(count);
  return count > 0;
}

Result<void> TlsSession::send() {
  MutexLock lock{mutex_};
  sending_.clear();
  sending_.swap(outgoing_);
  lock.unlock();
  return wire_.write(std::as_bytes(std::span{sending_}));
}

Result<std::size_t> TlsSession::read_some(MutableBytes into) {
  do {
    const MutexLock lock{mutex_};
    std::size_t count = 0;
    ERR_clear_error();
    const int state = SSL_get_error(ssl_.get(), SSL_read_ex(ssl_.get(), into.data(), into.size(), &count));
    if (state == SSL_ERROR_NONE || state == SSL_ERROR_ZERO_RETURN) return count;
    if (state != SSL_ERROR_WANT_READ) return failure();
  } while (TRY(receive()));
  // Every protocol here says how long its messages are, so none needs TLS's own farewell.
  return 0;
}

Result<void> TlsSession::write(std::span<const Bytes> parts) {
  std::size_t unsent = 0;
  for (Bytes rest : parts) {
    while (!rest.empty()) {
      MutexLock lock{mutex_};
      std::size_t count = 0;
      if (SSL_write_ex(ssl_.get(), rest.data(), std::min(rest.size(), kRecordBytes), &count) != 1)
        return failure();
      lock.unlock();
      rest = rest.subspan(count);
      unsent += count;
      if (unsent < kBurstBytes) continue;
      TRY(send());
      unsent = 0;
    }
  }
  return send();
}

bool TlsSession::has_input() {
  const MutexLock lock{mutex_};
  return SSL_pending(ssl_.get()) > 0 || !undecrypted_.empty();
}

}  // namespace drover
