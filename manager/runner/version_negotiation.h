#pragma once

#include <stop_token>
#include <string>

#include "manager/state/cluster_state.h"

namespace drover {

// Raises the cluster version once every running manager knows the next. A manager that knows a higher one
// proposes it in the store, and one that does not know it deletes the proposal. A proposal that has stood for
// a while is adopted. So no list of managers has to be kept, and one that is gone for good holds up nothing.
void negotiate_cluster_version(ClusterState& state, const std::stop_token& stop);

}  // namespace drover
