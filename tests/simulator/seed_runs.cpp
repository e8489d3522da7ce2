#include "tests/simulator/seed_runs.h"

#include <gtest/gtest.h>

#include <set>

#include "tests/support/seeds.h"

namespace drover {
namespace {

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

}  // namespace

void expect_no_violation(SeededScenario scenario, std::uint64_t shard, std::uint64_t default_seeds) {
  SuccessCounts counts;
  for (const std::uint64_t seed : seeds_of_shard(shard, kShards, default_seeds)) {
    fmt::print(stderr, "seed {}\n", seed);
    const Findings findings = scenario(seed);
    EXPECT_EQ(findings.violation, "") << "seed " << seed;
    add_counts(counts, findings);
  }
  expect_enough_success(counts);
}

void expect_exact_replay(SeededScenario scenario) {
  std::vector<std::uint64_t> seeds = seeds_of_shard(0, 1, 10);
  std::map<std::uint64_t, std::uint64_t> traces;
  std::set<std::uint64_t> distinct;
  for (const std::uint64_t seed : seeds) distinct.insert(traces[seed] = scenario(seed).trace);
  EXPECT_EQ(distinct.size(), seeds.size());
  // In another order, so that nothing which one run leaves in the process can matter.
  std::ranges::reverse(seeds);
  for (const std::uint64_t seed : seeds) EXPECT_EQ(scenario(seed).trace, traces[seed]) << "seed " << seed;
}

}  // namespace drover
