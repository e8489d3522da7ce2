#pragma once

#include <memory>
#include <vector>

#include "manager/store/store.h"
#include "sparse/net/address.h"

namespace drover {

struct EtcdOptions {
  std::vector<HostPort> members;
  // Its keys lie under /NAME/.
  std::string name = "drover";
  // Empty for no TLS.
  std::string tls_folder;
};

// It makes no call yet.
Result<std::unique_ptr<Store>> open_etcd_store(const EtcdOptions& options);

}  // namespace drover
