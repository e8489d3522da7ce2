#include "engine/frontend/replay_log.h"

#include <gtest/gtest.h>

#include <random>

namespace drover {
namespace {

using Disk = std::vector<std::byte>;

void apply_to(Disk& disk, const BlockRequest& change) {
  const auto place = std::span{disk}.subspan(change.range.begin, change.range.length());
  change.operation == BlockOperation::kWrite ? void(std::ranges::copy(change.data, place.begin()))
                                             : void(std::ranges::fill(place, std::byte{}));
}

TEST(ReplayLog, AReplayInAnyOrderRestoresWhatACrashHasLost) {
  constexpr std::uint64_t kSize = 64;
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random{seed};
    ReplayLog log;
    Disk acknowledged(kSize);
    Disk durable(kSize);
    for (unsigned step = 1; step <= 30; ++step) {
      const Range range = Range::at(random() % (kSize - 16), 1 + random() % 16);
      Disk data(random() % 4 == 0 ? 0 : range.length(), static_cast<std::byte>(step));
      const BlockRequest change{
          .operation = data.empty() ? BlockOperation::kWriteZeros : BlockOperation::kWrite,
          .range = range,
          .data = data,
          .durable = random() % 5 == 0};
      log.append(ReplayLog::entry_for(change));
      apply_to(acknowledged, change);
      if (change.durable || random() % 3 == 0) apply_to(durable, change);
      if (random() % 20 != 0) continue;
      durable = acknowledged;
      log.discard_before(log.end());
      EXPECT_EQ(log.bytes(), 0U);
    }
    std::vector<BlockRequest> replay = log.net_changes();
    std::ranges::shuffle(replay, random);
    for (const BlockRequest& change : replay) apply_to(durable, change);
    ASSERT_EQ(durable, acknowledged) << "seed " << seed;
  }
}

}  // namespace

}  // namespace drover
