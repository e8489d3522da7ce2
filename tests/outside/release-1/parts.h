#pragma once

#include <string>

#include "sparse/base/result.h"

// Each uses one folder of the library, and aborts on a wrong answer.
namespace outside {

drover::Result<void> use_base();
drover::Result<void> use_disk(const std::string& folder);
drover::Result<void> use_transfer(const std::string& folder);
drover::Result<void> use_net(const std::string& folder);
drover::Result<void> use_protocol();
// Last, since the process keeps TLS from then on.
drover::Result<void> use_net_with_tls(const std::string& certificates);

}  // namespace outside
