#pragma once

#include "tests/simulator/findings.h"

namespace drover {

// One life of a volume: rounds of guest I/O and operations under faults, then the same without faults, and an
// audit of every replica. The same seed always gives the same findings.
Findings run_scenario(std::uint64_t seed);

// The guest is behind front ends. Whatever becomes of controllers and connections, it sees no error and loses
// no acknowledged write.
Findings run_front_end_scenario(std::uint64_t seed);

// The disks of a minority of the replicas flip bits, and lose and misdirect writes, between power cuts.
Findings run_damage_scenario(std::uint64_t seed);

}  // namespace drover
