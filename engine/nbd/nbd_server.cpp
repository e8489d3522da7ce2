#include "engine/nbd/nbd_server.h"

#include "engine/nbd/handshake.h"
#include "engine/nbd/transmission.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr Duration kHandshakeTimeout = std::chrono::seconds{30};
constexpr Duration kReplyTimeout = std::chrono::minutes{5};

Result<void> serve(Socket& socket, const NbdExport& exported, MemoryBudget& budget) {
  socket.set_read_timeout(kHandshakeTimeout);
  socket.set_write_timeout(kReplyTimeout);
  const nbd::Session session = TRY(nbd::negotiate(socket, exported));
  if (!session.device) return {};
  const ExportTraits traits = session.device->traits();
  const std::stop_callback hang_up{traits.hang_up, [&socket] { socket.interrupt(); }};
  const std::shared_ptr<void> connection =
      exported.on_connect ? exported.on_connect(socket, traits) : nullptr;
  socket.set_read_timeout(std::nullopt);  // A disk may sit idle for ever.
  auto served = nbd::serve_requests(socket, session, budget, exported.stall_timeout);
  socket.interrupt();  // The client need not wait while its device is released.
  return served;
}

}  // namespace

std::unique_ptr<ConnectionServer> start_nbd_server(Listener listener, NbdExport exported) {
  const std::shared_ptr<MemoryBudget> budget = make_server_budget(*exported.memory);
  return std::make_unique<ConnectionServer>(
      std::move(listener),
      [budget, exported = std::move(exported)](Socket& socket) {
        const auto served = serve(socket, exported, *budget);
        if (!served && served.error().code() != ErrorCode::kUnavailable) {
          log_warning("dropped an NBD client: {}", served.error().message());
        }
      },
      "", TaskKind::kShort);
}

}  // namespace drover
