#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <stop_token>
#include <string>

#include "sparse/base/bytes.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"
#include "sparse/net/tls.h"

namespace drover {

// An end of a link. Each but an open server takes only a peer with full access.
enum class Party : std::uint8_t { kClient, kServer, kOpenServer };

// A stream socket with blocking calls. Each gives up after `timeout` without a single byte of progress, and
// every failure is kUnavailable. One thread may read while another writes.
class Socket {
 public:
  struct Impl;
  explicit Socket(std::unique_ptr<Impl> impl);
  Socket(Socket&&) noexcept;
  Socket& operator=(Socket&&) noexcept;
  ~Socket();

  static Result<Socket> connect(const HostPort& address, Duration timeout, const std::stop_token& stop);

  static Result<Socket> connect_to_unix_path(const std::string& path, Duration timeout);
  // Two that are connected to each other.
  static Result<std::pair<Socket, Socket>> make_pair();

  // Whether it is a TCP connection of a process that has TLS, and has yet to be secured.
  bool lacks_tls() const;
  // Shakes hands if so. A client learns that it was refused only from its next read.
  Result<void> secure(Party party, const std::stop_token& stop = {});
  Role peer_role() const;

  // A server says so once the peer has shown that it is a real client. Until then the connection may be
  // closed to make room for another. Safe from any thread.
  void mark_proven();
  bool is_proven() const;

  // Without a timeout a call waits for as long as the peer's machine answers keep-alive probes.
  void set_read_timeout(std::optional<Duration> timeout);
  void set_write_timeout(std::optional<Duration> timeout);

  // Asked whenever a call has to wait, with how long that has gone without progress. It fails the call, or
  // says how soon to ask again.
  using StallCheck = std::function<Result<Duration>(Duration stalled)>;
  void set_read_stall_check(StallCheck check);
  void set_write_stall_check(StallCheck check);

  // Zero means that the peer has closed its side.
  Result<std::size_t> read_some(MutableBytes into);
  Result<void> read(MutableBytes into);
  Result<void> write(std::span<const Bytes> parts);
  Result<void> write(Bytes data) { return write(std::span{&data, 1}); }
  // Writes what the kernel takes without a wait, and gives its length. With TLS that is nothing.
  Result<std::size_t> write_at_once(std::span<const Bytes> parts);
  bool has_input();

  // From any thread: makes blocked and later calls end at once.
  void interrupt_reads();
  void interrupt();
  // Ends our side, then discards input until the peer closes or `timeout` runs out. Closing with unread
  // input would reset the connection, and the peer could lose our last words.
  void close_gracefully(Duration timeout);

  // Zeros where the kernel does not say.
  struct Path {
    Duration round_trip{};               // The shortest seen.
    std::uint64_t bytes_per_second = 0;  // Over the latest round trip.
  };
  Path path();

  // For a library that drives the socket itself.
  int descriptor() const;

 private:
  std::unique_ptr<Impl> impl_;
};

// For a connection whose requests have no time limit: it fails after two minutes without an answer from the
// peer's machine.
void watch_for_dead_peer(int socket);

class Listener {
 public:
  struct Impl;
  explicit Listener(std::unique_ptr<Impl> impl);
  Listener(Listener&&) noexcept;
  ~Listener();

  // Port 0 takes any free port. A port in use fails with kRefused.
  static Result<Listener> on_tcp(const HostPort& address);
  // Takes the place of a socket file that nobody listens on, and removes the file when destroyed.
  static Result<Listener> on_unix_path(const std::string& path);

  std::uint16_t port() const;
  Result<Socket> accept();
  // From any thread: makes accept() fail.
  void interrupt();

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace drover
