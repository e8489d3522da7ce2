#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <thread>

#include "sparse/base/task.h"
#include "sparse/net/socket.h"

namespace drover {

// Accepts connections and runs a handler for each in a task of its own. Destroying the server interrupts
// every connection and waits for the handlers.
class ConnectionServer {
 public:
  using Handler = std::function<void(Socket&)>;
  static constexpr std::size_t kMaxConnections = 128;

  // At the limit, the oldest connection that is not proven makes room. If all are, the new one is sent
  // `refusal`, if that can be done without TLS, and closed.
  ConnectionServer(Listener listener, Handler handler, std::string refusal = "",
                   TaskKind kind = TaskKind::kLong);
  ~ConnectionServer();

  std::uint16_t port() const { return listener_.port(); }
  // For connections that only wait for an event: each makes room for one more, until it calls again with -1.
  void raise_limit(int by) { extra_connections_ += by; }

 private:
  struct Connection {
    Socket socket;
    std::atomic<bool> finished = false;
    bool is_evicted = false;
    Task task;
  };

  bool make_room();
  void accept_until(const std::stop_token& stop);

  Listener listener_;
  Handler handler_;
  const std::string refusal_;
  const TaskKind kind_;
  std::atomic<std::size_t> extra_connections_ = 0;
  std::list<Connection> connections_;  // Owned by the accepting task while it runs.
  Task acceptor_;
};

}  // namespace drover
