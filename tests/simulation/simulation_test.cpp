// A controller and its replicas under seeded faults. DROVER_SEEDS sets how many seeds run, and
// DROVER_FIRST_SEED where they start.
#include <gtest/gtest.h>

#include <set>

#include "tests/simulation/scenario.h"
#include "tests/support/seeds.h"

namespace drover {
namespace {

constexpr std::uint64_t kShards = 2;

// Otherwise the faults could keep an operation from ever being put to the test.
void expect_enough_success(const SuccessCounts& counts) {
  constexpr std::uint64_t kMinSample = 20;
  for (const auto& [operation, count] : counts) {
    fmt::print("{}: {} of {} succeeded under faults\n", operation, count.succeeded, count.tried);
    if (count.tried < kMinSample) continue;
    EXPECT_GE(100 * count.succeeded, 33 * count.tried) << operation;
  }
}

void add_counts(SuccessCounts& counts, const Findings& findings) {
  for (const auto& [operation, count] : findings.under_faults) {
    counts[operation].tried += count.tried;
    counts[operation].succeeded += count.succeeded;
  }
}

struct Simulation : testing::TestWithParam<std::uint64_t> {
  static void expect_no_violation(Findings (&scenario)(std::uint64_t seed), std::uint64_t default_seeds) {
    SuccessCounts counts;
    for (const std::uint64_t seed : seeds_of_shard(GetParam(), kShards, default_seeds)) {
      fmt::print(stderr, "seed {}\n", seed);
      const Findings findings = scenario(seed);
      EXPECT_EQ(findings.violation, "") << "seed " << seed;
      add_counts(counts, findings);
    }
    expect_enough_success(counts);
  }
};

TEST_P(Simulation, IsSafeUnderFaultsAndConvergesWithoutThem) { expect_no_violation(run_scenario, 200); }

TEST_P(Simulation, NeverReadsDamageAndIsWholeAfterAScrub) { expect_no_violation(run_damage_scenario, 60); }

INSTANTIATE_TEST_SUITE_P(Shard, Simulation, testing::Range<std::uint64_t>(0, kShards));

TEST(SimulationTest, ASeedReplaysExactly) {
  std::vector<std::uint64_t> seeds = seeds_of_shard(0, 1, 10);
  std::map<std::uint64_t, std::uint64_t> traces;
  std::set<std::uint64_t> distinct;
  for (const std::uint64_t seed : seeds) distinct.insert(traces[seed] = run_scenario(seed).trace);
  EXPECT_EQ(distinct.size(), seeds.size());
  // In another order, so that nothing which one run leaves in the process can matter.
  std::ranges::reverse(seeds);
  for (const std::uint64_t seed : seeds) EXPECT_EQ(run_scenario(seed).trace, traces[seed]) << "seed " << seed;
}

}  // namespace
}  // namespace drover
