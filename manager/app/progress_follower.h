#pragma once

#include "manager/state/cluster_state.h"

namespace drover {

// Until stopped: while another manager leads, fetches the progress that it keeps in memory. If it cannot be
// reached, this manager shows progress as of each record's last commit.
void follow_leaders_progress(ClusterState& state, const std::string& own_name, const std::stop_token& stop);

}  // namespace drover
