#pragma once

#include "tests/simulator/findings.h"

namespace drover {

// Two real managers and four model nodes, under the requests and the faults that the seed decides.
Findings run_cluster_scenario(std::uint64_t seed);

}  // namespace drover
