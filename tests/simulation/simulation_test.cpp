// A controller and its replicas under seeded faults.

#include <gtest/gtest.h>

#include "tests/simulation/scenario.h"
#include "tests/simulator/seed_runs.h"

namespace drover {
namespace {

struct Simulation : testing::TestWithParam<std::uint64_t> {};

TEST_P(Simulation, IsSafeUnderFaultsAndConvergesWithoutThem) {
  expect_no_violation(run_scenario, GetParam(), 200);
}
TEST_P(Simulation, NeverReadsDamageAndIsWholeAfterAScrub) {
  expect_no_violation(run_damage_scenario, GetParam(), 60);
}
TEST_P(Simulation, AGuestOutlivesItsControllersAndLosesNothing) {
  expect_no_violation(run_front_end_scenario, GetParam(), 80);
}

INSTANTIATE_TEST_SUITE_P(Shard, Simulation, testing::Range<std::uint64_t>(0, kShards));

TEST(SimulationTest, ASeedReplaysExactly) { expect_exact_replay(run_scenario); }

}  // namespace
}  // namespace drover
