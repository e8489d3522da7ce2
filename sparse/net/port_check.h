#pragma once

#include "sparse/net/address.h"

namespace drover {

// Fails as a listener on `address` would. It never listens, so nobody takes the check for a ready server.
Result<void> check_port_is_free(const HostPort& address);

}  // namespace drover
