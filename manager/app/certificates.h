#pragma once

#include <string>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

struct CertificateOrder {
  std::string folder;
  // Names and addresses for the nodes' certificate, beside loopback. Only clients that are not Drover's check
  // them.
  std::vector<std::string> hosts;
  std::uint64_t days = 365;
};

// Makes an authority unless the folder has one, and then a sub-folder for each role. It keeps keys and host
// names that are there, so a renewal replaces one file of each.
Result<void> issue_certificates(const CertificateOrder& order);

}  // namespace drover
