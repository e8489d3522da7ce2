#include "sparse/net/port_check.h"

#include "sparse/net/network.h"

namespace drover {

Result<void> check_port_is_free(const HostPort& address) {
  return current_network().check_port_is_free(address);
}

}  // namespace drover
