#pragma once

#include <vector>

#include "sparse/net/address.h"

// Whether this machine is fit to be a node. The checks try things out, and leave nothing behind.
namespace drover {

struct Finding {
  // With a warning the node works, but slower, less safely or without some feature.
  enum class Level : std::uint8_t { kOk, kWarning, kFailure };

  std::string check;
  Level level = Level::kOk;
  std::string message;
  std::string mend;
};
using Findings = std::vector<Finding>;

// `directory` need not exist yet.
Findings check_disk(const std::string& directory);
// The kernel's features, limits, and the programs that a node runs.
Findings check_host();
Findings check_ports(const std::vector<HostPort>& listen, std::uint16_t first_port, std::uint16_t last_port);
// Makes the process use them if it can. `folder` is empty if there are none.
Findings check_certificates(const std::string& folder, const std::vector<HostPort>& listen);

}  // namespace drover
