#include "engine/controller/activities.h"

#include <fstream>
#include <sstream>

#include "tests/support/expect.h"

namespace drover {
namespace {

TEST(Activities, EveryPairExcludesBothWaysOrNeitherAndOnlyWhileHeld) {
  for (std::size_t first = 0; first < kActivityRules.size(); ++first) {
    for (std::size_t second = 0; second < kActivityRules.size(); ++second) {
      ChangeSignal changes;
      Activities activities{changes};
      auto ticket = must(activities.enter(static_cast<Activity>(first)));
      const bool excluded = kActivityRules[first].excludes[second] == 'x';
      EXPECT_EQ(!activities.enter(static_cast<Activity>(second), {}), excluded) << first << " and " << second;
      ticket.reset();
      EXPECT_TRUE(activities.enter(static_cast<Activity>(second), {}));
    }
  }
}

TEST(Activities, AreAsTheManualSays) {
  std::string table;
  for (const auto& [name, excludes] : kActivityRules) {
    table += fmt::format("| {} |", name);
    for (const char mark : excludes) table += mark == 'x' ? " x |" : " |";
    table += "\n";
  }
  std::ostringstream manual;
  manual << std::ifstream{DROVER_SOURCE_DIR "/docs/replication.md"}.rdbuf();
  EXPECT_NE(manual.str().find(table), std::string::npos) << table;
}

}  // namespace
}  // namespace drover
