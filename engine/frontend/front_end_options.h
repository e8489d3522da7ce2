#pragma once

#include <functional>
#include <stop_token>
#include <string>

#include "sparse/base/range.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace drover {

// As long as Linux's NVMe driver waits for a controller.
inline constexpr std::chrono::seconds kDefaultFailoverTimeout{600};

struct ControllerLocation {
  HostPort address;  // Of its NBD server.
  // Higher than that of every earlier controller. Zero while none is known.
  std::uint64_t generation = 0;
};

// Waits until the volume is served by a later controller than `known`. Any error but a stop means that it
// will never be served to this client again.
using ControllerLocator =
    std::function<Result<ControllerLocation>(const ControllerLocation& known, const std::stop_token&)>;

struct FrontEndOptions {
  std::string volume;
  // The name under which controllers admit it.
  std::string client;
  ControllerLocator locate;
  bool is_read_only = false;
  // A write that finds the disks full waits for up to the failover timeout. The kernel would turn the error
  // into EIO, on which a filesystem shuts down.
  bool waits_for_space = false;
  // How long a request waits for a controller.
  Duration failover_timeout = kDefaultFailoverTimeout;
  // How long a controller may be silent before the connection is made anew.
  Duration silence_timeout = std::chrono::seconds{15};
  std::uint64_t max_log_bytes = 64 * kMiB;
  // Told of the volume's size in each session. It must not wait.
  std::function<void(std::uint64_t)> on_size;
};

}  // namespace drover
