#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "engine/device/block_device.h"
#include "sparse/base/time.h"
#include "sparse/net/socket.h"

namespace drover {

// A remote export as a BlockDevice. Once the connection is lost, every request fails with kUnavailable.
class NbdClient : public BlockDevice {
 public:
  // A server counts as lost if it answers nothing for `timeout`, busy or idle, if it refuses a ping, or if it
  // leaves one request unanswered for many times as long. Do not destroy the client from a completion.
  static Result<std::unique_ptr<NbdClient>> connect(const HostPort& address, const std::string& export_name,
                                                    Duration timeout);

  // On a socket whose handshake is done. The server bounds its own requests, so it counts as lost only if it
  // answers nothing, not even a ping, for `timeout`.
  static std::unique_ptr<NbdClient> adopt(Socket socket, std::uint64_t size, Duration timeout);

  // For how long the server has owed an answer and given none.
  virtual Duration silence() = 0;
  // Stopped once the connection is lost.
  virtual std::stop_token lost() const = 0;
  virtual void disconnect() = 0;
};

}  // namespace drover
