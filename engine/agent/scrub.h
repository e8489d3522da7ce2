#pragma once

#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

// Finding silent damage in sealed layers, and mending it. proto/replica.proto describes the calls.
namespace drover {

Result<v1::ScrubReport> scrub(Replica& replica, const v1::ScrubRequest& request, const std::stop_token& stop);
Result<v1::BlocksGetResponse> find_blocks(Replica& replica, const v1::BlocksGetRequest& request);

}  // namespace drover
