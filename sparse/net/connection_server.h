#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <thread>

#include "sparse/net/socket.h"

namespace drover {

// Accepts connections and runs a handler for each on its own thread. Destroying the server interrupts
// every connection and waits for the handlers.
class ConnectionServer {
 public:
  using Handler = std::function<void(Socket&)>;
  static constexpr std::size_t kMaxConnections = 128;

  ConnectionServer(Listener listener, Handler handler);
  ~ConnectionServer();

  std::uint16_t port() const { return listener_.port(); }

 private:
  struct Connection {
    Socket socket;
    std::atomic<bool> finished = false;
    std::jthread thread;
  };

  void accept_until(const std::stop_token& stop);

  Listener listener_;
  Handler handler_;
  std::list<Connection> connections_;  // Owned by the accepting thread while it runs.
  std::jthread acceptor_;
};

}  // namespace drover
