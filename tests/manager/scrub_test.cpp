// When a volume is scrubbed by itself, and what repairs do to a replica's standing.

#include "tests/manager/scene.h"

namespace drover {
namespace {

// The scene's time is second 1000.
Scene created_hours_ago(int hours) {
  return Scene{}
      .settings("scrub_interval_hours: 720")
      .with(fmt::format("created {{ seconds: {} }}", 1000 - hours * 3600));
}

bool starts_scrub(Scene scene) { return scene.plan().record->scrub().state() == "pending"; }

TEST(ScheduledScrub, IsDueOneIntervalAfterTheCreationOrTheLastScrub) {
  EXPECT_FALSE(starts_scrub(created_hours_ago(719)));
  EXPECT_TRUE(starts_scrub(created_hours_ago(720)));
  EXPECT_FALSE(starts_scrub(created_hours_ago(720).settings("scrub_interval_hours: 0")));
  const std::string whole = "scrub { state: 'completed' progress: 100 ended { seconds: -7200 } }";
  EXPECT_FALSE(starts_scrub(created_hours_ago(9000).with(whole)));
  EXPECT_TRUE(starts_scrub(created_hours_ago(9000).with(whole).settings("scrub_interval_hours: 2")));
}

TEST(ScheduledScrub, IsTriedAgainAnHourAfterItWasCutShort) {
  const auto failed_at = [](int second) {
    return created_hours_ago(720).with(
        fmt::format("scrub {{ state: 'failed' progress: 40 ended {{ seconds: {} }} }}", second));
  };
  EXPECT_FALSE(starts_scrub(failed_at(0)));
  EXPECT_TRUE(starts_scrub(failed_at(1000 - 3600)));
}

TEST(ScheduledScrub, WaitsForAnotherOnTheSameNode) {
  const auto beside_one_on = [](const std::string& node) {
    return created_hours_ago(720).other(
        fmt::format("name: 'w' id: '2' scrub {{ state: 'pending' }} replicas {{ node: '{}' }}", node));
  };
  EXPECT_FALSE(starts_scrub(beside_one_on("c")));
  EXPECT_TRUE(beside_one_on("c").plan().wake_after);
  EXPECT_TRUE(starts_scrub(beside_one_on("d")));
}

TEST(Scrub, FailsAfterSixHoursWithoutProgress) {
  const auto state_after = [](int hours, int offset) {
    Scene scene =
        Scene{}.attached().with(fmt::format("scrub {{ state: 'pending' task {{ order_id: 'v-c1/1' offset: "
                                            "4096 progressed {{ seconds: {} }} }} }}",
                                            1000 - hours * 3600));
    scene.clock.started = WallTime{std::chrono::hours{-24}};
    return scene.controller_says(fmt::format("scrub {{ id: 'v-c1/1' offset: {} }}", offset))
        .plan()
        .record->scrub()
        .state();
  };
  EXPECT_EQ(state_after(5, 4096), "pending");
  EXPECT_EQ(state_after(6, 4096), "failed");
  EXPECT_EQ(state_after(6, 8192), "pending");
}

Scene after_repairs(int count) {
  return Scene{}.attached().controller_says(
      fmt::format("repairs {{ key: 'tcp://b:10' value {{ repairs: {0} blocks: {0} }} }}", count));
}

TEST(FailingDisk, GetsASuccessorAfterTwentyRepairsAndServesUntilThen) {
  EXPECT_EQ(after_repairs(19).plan().record->replicas_size(), 3);
  const v1::Volume volume = *after_repairs(20).plan().record;
  ASSERT_EQ(volume.replicas_size(), 4);
  EXPECT_EQ(volume.replicas(3).node(), "d");
  EXPECT_TRUE(volume.replicas(1).failing());
  EXPECT_FALSE(volume.replicas(1).removing());
}

TEST(FailingDisk, IsNotMadeOfRepairsOnDifferentDays) {
  const auto is_failing = [](int since) {
    return after_repairs(1)
        .replica(1, fmt::format("repairs {{ recent: 19 since {{ seconds: {} }} }}", since))
        .plan()
        .record->replicas(1)
        .failing();
  };
  EXPECT_TRUE(is_failing(0));
  EXPECT_FALSE(is_failing(-24 * 3600));
}

}  // namespace
}  // namespace drover
