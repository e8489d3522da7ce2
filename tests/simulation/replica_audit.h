#pragma once

#include "tests/simulation/expected_volume.h"
#include "tests/simulation/simulated_cluster.h"

namespace drover {

// Reads each replica on its own. All must have the same snapshots with the same content, which must be what
// the volume has promised.
Result<void> audit_replicas(SimulatedCluster& cluster, const ExpectedVolume& expected);

}  // namespace drover
