#pragma once

#include "engine/controller/flush_numbers.h"
#include "engine/controller/replica_link.h"
#include "engine/membership/membership_events.h"

namespace drover {

// Carries out the membership's Align action. `members` are the links of the action's members, in its order.
membership::Aligned align_members(const membership::Align& action, const std::vector<Link>& members,
                                  FlushNumbers& flush_numbers, const std::stop_token& stop);

}  // namespace drover
