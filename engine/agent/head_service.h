#pragma once

#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

// A replica as its controller compares, resyncs and repairs it. proto/replica.proto describes the calls.
namespace drover {

Result<v1::RecentWrites> get_recent_writes(Replica& replica);
Result<v1::RecentWritesExpireResponse> expire_recent_writes(Replica& replica,
                                                            const v1::RecentWritesExpireRequest& request);
Result<v1::BlockSumsPage> get_block_sums(Replica& replica, const v1::BlockSumsRequest& request);
Result<v1::BlocksRepairResponse> repair_blocks(Replica& replica, const v1::BlocksRepairRequest& request);

}  // namespace drover
