#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "sparse/base/mutex.h"
#include "sparse/net/socket.h"

struct bio_st;
struct ssl_st;

namespace drover {

// TLS over a pair of calls. OpenSSL works in memory, under a lock that is never held while waiting, so one
// thread may read while another writes.
class TlsSession {
 public:
  struct Wire {
    std::function<Result<std::size_t>(MutableBytes)> read_some;
    std::function<Result<void>(Bytes)> write;
  };

  static Result<std::unique_ptr<TlsSession>> shake_hands(Wire wire, Party party);
  TlsSession(Wire wire, ssl_st* ssl);

  Role peer_role() const { return peer_role_; }
  Result<std::size_t> read_some(MutableBytes into);
  Result<void> write(std::span<const Bytes> parts);
  bool has_input();

 private:
  // OpenSSL's way to the buffers below.
  static int take_incoming(bio_st* bio, char* into, std::size_t room, std::size_t* count);
  static int add_outgoing(bio_st* bio, const char* data, std::size_t length, std::size_t* count);

  // False if the peer has closed its side.
  Result<bool> receive();
  Result<void> send();
  Error failure() const;

  const Wire wire_;
  std::vector<std::byte> incoming_;  // The reader's own.
  std::vector<char> sending_;        // The writer's own.
  Mutex mutex_;                      // Guards the next group.
  Bytes undecrypted_;                // In incoming_.
  std::vector<char> outgoing_;
  const std::unique_ptr<ssl_st, void (*)(ssl_st*)> ssl_;
  Role peer_role_ = Role::kNone;
};

}  // namespace drover
