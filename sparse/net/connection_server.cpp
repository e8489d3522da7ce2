#include "sparse/net/connection_server.h"

#include "sparse/base/log.h"

namespace drover {

ConnectionServer::ConnectionServer(Listener listener, Handler handler)
    : listener_{std::move(listener)},
      handler_{std::move(handler)},
      acceptor_{[this](const std::stop_token& stop) { accept_until(stop); }} {}

ConnectionServer::~ConnectionServer() {
  acceptor_.request_stop();
  listener_.interrupt();
  acceptor_.join();
  for (Connection& connection : connections_) connection.socket.interrupt();
  connections_.clear();
}

void ConnectionServer::accept_until(const std::stop_token& stop) {
  while (true) {
    auto accepted = listener_.accept();
    if (stop.stop_requested()) return;
    connections_.remove_if([](const Connection& connection) { return connection.finished.load(); });
    if (!accepted) {  // Out of descriptors, most likely; some may come free.
      log_warning("{}", accepted.error().message());
      if (!sleep_until(Clock::now() + std::chrono::milliseconds{100}, stop)) return;
    } else if (connections_.size() >= kMaxConnections) {
      log_warning("refused a connection: {} are open, which is the limit", kMaxConnections);
    } else {
      Connection& connection = connections_.emplace_back(std::move(*accepted));
      connection.thread = std::jthread{[this, &connection] {
        handler_(connection.socket);
        connection.socket.interrupt();
        connection.finished = true;
      }};
    }
  }
}

}  // namespace drover
