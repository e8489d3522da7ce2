#pragma once

#include <stop_token>
#include <string>

#include "proto/longhorn.pb.h"
#include "sparse/net/address.h"

// Calls to the Longhorn replica whose control port is at `replica`.
namespace drover::longhorn {

Result<ptypes::Replica> get_replica(const HostPort& replica, const std::stop_token& stop);

// Any backing file is taken in, since there is no digest by which to know that ours is the same.
Result<void> export_volume(const HostPort& replica, const std::string& snapshot, const HostPort& receiver,
                           const std::stop_token& stop);

}  // namespace drover::longhorn
