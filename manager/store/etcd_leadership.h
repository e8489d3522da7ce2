#pragma once

#include "manager/store/etcd_members.h"

namespace drover {

// As Store::lead(). `key` is the whole key.
Result<std::unique_ptr<Leadership>> lead_through_etcd(EtcdMembers& members, const std::string& key,
                                                      const std::string& name, const std::stop_token& stop);

}  // namespace drover
