#pragma once

#include "tests/simulator/findings.h"

namespace drover {

using SeededScenario = Findings (&)(std::uint64_t seed);

inline constexpr std::uint64_t kShards = 2;

// DROVER_SEEDS sets how many seeds run in all shards together, and DROVER_FIRST_SEED where they start.
void expect_no_violation(SeededScenario scenario, std::uint64_t shard, std::uint64_t default_seeds);
void expect_exact_replay(SeededScenario scenario);

}  // namespace drover
