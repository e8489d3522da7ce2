// An agent's numbered reports, and what the manager makes of them.

#include <random>

#include "manager/model/node_state.h"
#include "manager/node/report_log.h"
#include "tests/support/expect.h"

namespace drover {
namespace {

using Directories = std::map<std::string, std::string>;

Directories directories_in(const NodeState& state) {
  Directories found;
  for (const auto& [name, resource] : state.resources()) found[name] = resource.directory.value_or("");
  return found;
}

v1::NodeVersion request_of(const NodeState& state) {
  v1::NodeVersion known = state.version();
  known.set_accepts_changes(true);
  return known;
}

TEST(NodeReports, ListOnlyWhatHasChanged) {
  ReportLog log{"run"};
  NodeState state;
  for (const char* name : {"a", "b", "c"}) log.put(name, {.directory = "/first"});
  ASSERT_TRUE(state.take(log.report_since(request_of(state))));

  EXPECT_FALSE(log.put("a", {.directory = "/first"}));
  EXPECT_TRUE(log.put("b", {.directory = "/second"}));
  EXPECT_TRUE(log.put("c", {}));
  const v1::NodeReport changes = log.report_since(request_of(state));
  EXPECT_THAT(changes.changed(), testing::ElementsAre("b", "c"));
  EXPECT_EQ(changes.replicas_size(), 1);
  EXPECT_FALSE(NodeState{}.take(changes));
  // The first release's manager does not ask for changes.
  EXPECT_EQ(log.report_since(state.version()).replicas_size(), 2);
  ASSERT_TRUE(state.take(changes));
  EXPECT_EQ(directories_in(state), (Directories{{"a", "/first"}, {"b", "/second"}}));
}

TEST(NodeReports, ADiscardFencesOnlyTheOrdersFromBeforeIt) {
  ReportLog log{"run"};
  const v1::NodeVersion before = log.report_since({}).version();
  log.note_discard("a");
  EXPECT_FALSE(log.check_not_discarded_since("a", before));
  EXPECT_TRUE(log.check_not_discarded_since("b", before));
  EXPECT_FALSE(ReportLog{"next run"}.check_not_discarded_since("b", before));
  EXPECT_TRUE(log.check_not_discarded_since("a", {}));
  EXPECT_TRUE(log.check_not_discarded_since("a", log.report_since({}).version()));
}

TEST(NodeReports, AreWholeForACallerThatHasMissedForgottenRemovals) {
  ReportLog log{"run"};
  NodeState state;
  log.put("first", {.directory = "/"});
  ASSERT_TRUE(state.take(log.report_since(request_of(state))));
  log.put("first", {});
  for (int number = 0; number < 5000; ++number) {
    log.put(std::to_string(number), {.directory = "/"});
    log.put(std::to_string(number), {});
  }
  ASSERT_TRUE(state.take(log.report_since(request_of(state))));
  EXPECT_TRUE(state.resources().empty());
}

TEST(NodeReports, AddUpHoweverTheyAreLostRepeatedAndReordered) {
  for (unsigned seed = 0; seed < 50; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random{seed};
    ReportLog log{"run"};
    NodeState state;
    Directories truth;
    std::map<std::uint64_t, Directories> truth_at{{0, {}}};
    std::vector<v1::NodeReport> on_the_way;
    for (int step = 0; step < 100; ++step) {
      const std::string name = std::to_string(random() % 8);
      truth[name] = std::to_string(step);
      if (random() % 3 == 0) truth.erase(name);
      log.put(name, truth.contains(name) ? NodeResource{.directory = truth[name]} : NodeResource{});
      on_the_way.push_back(log.report_since(request_of(state)));
      truth_at[on_the_way.back().version().number()] = truth;

      const std::uint64_t before = state.version().number();
      state.take(on_the_way[random() % on_the_way.size()]);
      ASSERT_GE(state.version().number(), before);
      ASSERT_EQ(directories_in(state), truth_at.at(state.version().number()));
    }
  }
}

}  // namespace
}  // namespace drover
