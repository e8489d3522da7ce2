#pragma once

#include <memory>
#include <stop_token>
#include <string>

#include "engine/device/block_device.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

// A remote export as a BlockDevice. Once the connection is lost, every request fails with kUnavailable.
class NbdClient : public BlockDevice {
 public:
  // A server counts as lost if it answers nothing for `timeout`, busy or idle, if it refuses a ping, or if it
  // leaves one request unanswered for many times as long. Do not destroy the client from a completion.
  static Result<std::unique_ptr<NbdClient>> connect(const HostPort& address, const std::string& export_name,
                                                    Duration timeout);

  // Stopped once the connection is lost.
  virtual std::stop_token lost() const = 0;
  virtual void disconnect() = 0;
};

}  // namespace drover
