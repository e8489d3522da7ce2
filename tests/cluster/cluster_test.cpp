// The real reconcilers, store client and request handlers under seeded faults.

#include <gtest/gtest.h>

#include "tests/cluster/cluster_scenario.h"
#include "tests/simulator/seed_runs.h"

namespace drover {
namespace {

struct ClusterSimulation : testing::TestWithParam<std::uint64_t> {};

TEST_P(ClusterSimulation, NothingIsStuckLeakedOrWronglyDeleted) {
  expect_no_violation(run_cluster_scenario, GetParam(), 200);
}
INSTANTIATE_TEST_SUITE_P(Shard, ClusterSimulation, testing::Range<std::uint64_t>(0, kShards));

TEST(ClusterSimulationTest, ASeedReplaysExactly) { expect_exact_replay(run_cluster_scenario); }

}  // namespace
}  // namespace drover
