#include "engine/concurrency/write_throttle.h"

#include <gtest/gtest.h>

#include <future>

namespace drover {
namespace {

// A guest that never flushes, and a disk, on a clock of their own.
struct Race {
  double guest_rate;
  double disk_rate;
  double seconds_per_flush = 0.01;
  double backlog = kGiB;
  int flushes = 0;
  WriteThrottle throttle;

  double flush() {
    ++flushes;
    const double seconds = seconds_per_flush + backlog / disk_rate;
    const auto limit = static_cast<double>(throttle.rate());
    backlog = seconds * (limit == 0 ? guest_rate : std::min(guest_rate, limit));
    return seconds;
  }

  Result<WriteThrottle::Hold> drain() {
    return throttle.drain({[this] { return static_cast<std::uint64_t>(backlog); },
                           [this]() -> Result<Duration> { return from_seconds(flush()); }});
  }
};

TEST(WriteThrottle, LeavesLittleToSyncHoweverFastTheGuestWrites) {
  for (const double times_the_disk : {0.01, 0.5, 1.0, 4.0}) {
    Race race{.guest_rate = times_the_disk * 200 * kMiB, .disk_rate = 200 * kMiB};
    {
      const auto hold = race.drain();
      ASSERT_TRUE(hold);
      race.flush();
      EXPECT_LT(race.flush(), 0.1) << times_the_disk;
    }
    EXPECT_EQ(race.throttle.rate(), 0);
  }
}

TEST(WriteThrottle, SparesAGuestThatHasLittleUnflushed) {
  Race race{.guest_rate = kGiB, .disk_rate = kMiB, .backlog = kMiB};
  const auto hold = race.drain();
  EXPECT_EQ(race.flushes, 0);
  EXPECT_EQ(race.throttle.rate(), 0);
}

TEST(WriteThrottle, GivesUpOnADiskThatIsSlowWhateverItHolds) {
  Race race{.guest_rate = kGiB, .disk_rate = kGiB, .seconds_per_flush = 10};
  const auto hold = race.drain();
  EXPECT_EQ(race.flushes, 5);
  EXPECT_EQ(race.throttle.rate(), 8 * kMiB);
}

TEST(WriteThrottle, LetsGoWhenAFlushFails) {
  WriteThrottle throttle;
  const auto fails_when_slowed = [&throttle]() -> Result<Duration> {
    if (throttle.rate() > 0) return fail(ErrorCode::kIo, "the disk is gone");
    return Duration{std::chrono::seconds{1}};
  };
  const auto hold = throttle.drain({[] { return kGiB; }, fails_when_slowed});
  ASSERT_FALSE(hold);
  EXPECT_EQ(hold.error().code(), ErrorCode::kIo);
  EXPECT_EQ(throttle.rate(), 0);
}

TEST(WriteThrottle, HoldsAWriteBackNoLongerThanItIsHeld) {
  Race race{.guest_rate = kGiB, .disk_rate = 200 * kMiB};
  auto hold = race.drain();
  ASSERT_TRUE(hold);
  const auto write = std::async(std::launch::async, [&race] { race.throttle.admit(1024 * kGiB); });
  EXPECT_EQ(write.wait_for(std::chrono::milliseconds{50}), std::future_status::timeout);
  hold->reset();
  write.wait();
}

}  // namespace
}  // namespace drover
