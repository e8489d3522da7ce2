#pragma once

#include <memory>
#include <string>

#include "engine/nbd/block_device.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

// A remote export as a BlockDevice. Once the connection is lost, every request fails with kUnavailable.
class NbdClient : public BlockDevice {
 public:
  // A server that leaves requests unanswered for `timeout` counts as lost.
  static Result<std::unique_ptr<NbdClient>> connect(const HostPort& address, const std::string& export_name,
                                                    Duration timeout);

  virtual bool is_connected() const = 0;
};

}  // namespace drover
