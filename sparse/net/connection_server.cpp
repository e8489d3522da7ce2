#include "sparse/net/connection_server.h"

#include <algorithm>

#include "sparse/base/log.h"
#include "sparse/base/task.h"

namespace drover {

ConnectionServer::ConnectionServer(Listener listener, Handler handler, std::string refusal, TaskKind kind)
    : listener_{std::move(listener)},
      handler_{std::move(handler)},
      refusal_{std::move(refusal)},
      kind_{kind},
      acceptor_{std::bind_front(&ConnectionServer::accept_until, this), TaskKind::kShort} {}

ConnectionServer::~ConnectionServer() {
  acceptor_.request_stop();
  listener_.interrupt();
  acceptor_.join();
  for (Connection& connection : connections_) connection.socket.interrupt();
  connections_.clear();
}

bool ConnectionServer::make_room() {
  const std::size_t limit = kMaxConnections + extra_connections_;
  if (std::cmp_less(std::ranges::count(connections_, false, &Connection::is_evicted), limit)) return true;
  const auto oldest = std::ranges::find_if(
      connections_, [](const Connection& each) { return !each.is_evicted && !each.socket.is_proven(); });
  // Those that are evicted may take a moment to end.
  if (oldest == connections_.end() || connections_.size() >= limit + 3 * kMaxConnections) return false;
  oldest->is_evicted = true;
  oldest->socket.interrupt();
  return true;
}

void ConnectionServer::accept_until(const std::stop_token& stop) {
  while (true) {
    auto accepted = listener_.accept();
    if (stop.stop_requested()) return;
    connections_.remove_if([](const Connection& connection) { return connection.finished.load(); });
    if (!accepted) {  // Out of descriptors, most likely; some may come free.
      log_warning("{}", accepted.error().message());
      if (!sleep_until(monotonic_now() + std::chrono::milliseconds{100}, stop)) return;
    } else if (!make_room()) {
      log_warning("refused a connection: {} are open, which is the limit", kMaxConnections);
      // Neither waits: the text fits into a new socket's buffer.
      if (!accepted->lacks_tls()) std::ignore = accepted->write(bytes_of(refusal_));
      accepted->close_gracefully(std::chrono::milliseconds{10});
    } else {
      Connection& connection = connections_.emplace_back(std::move(*accepted));
      const auto serve = [this, &connection] {
        handler_(connection.socket);
        connection.socket.interrupt();
        connection.finished = true;
      };
      connection.task = Task{serve, kind_};
    }
  }
}

}  // namespace drover
