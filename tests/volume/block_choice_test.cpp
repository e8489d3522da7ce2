#include "engine/membership/block_choice.h"

#include "tests/support/expect.h"

namespace drover {
namespace {

constexpr BlockVersion kOld{1};
constexpr BlockVersion kNew{2};
// What a crash has left where kOld was flushed.
constexpr BlockVersion kTorn{3, 1};

std::size_t best_of(const BlockVersions& versions, const std::vector<std::uint64_t>& flush_numbers,
                    bool first_has_every_write = false) {
  return rank_versions(versions, flush_numbers, first_has_every_write).at(0);
}

TEST(BlockChoice, TheNewestFlushOutranksAMajority) { EXPECT_EQ(best_of({kNew, kOld, kOld}, {9, 8, 8}), 0); }

TEST(BlockChoice, AmongEqualFlushesTheMajorityWins) { EXPECT_EQ(best_of({kNew, kOld, kOld}, {9, 9, 9}), 1); }

TEST(BlockChoice, AMemberThatHasNotRestartedKeepsItsUnflushedWrite) {
  EXPECT_EQ(best_of({kNew, kOld, kOld}, {9, 9, 9}, true), 0);
}

TEST(BlockChoice, ABlockThatMatchesItsChecksumOutranksOneThatDoesNot) {
  EXPECT_EQ(best_of({kTorn, kTorn, kOld}, {9, 9, 8}), 2);
  // Unless the best member has flushed something else since.
  EXPECT_EQ(best_of({kTorn, kTorn, kNew}, {9, 9, 8}), 0);
  EXPECT_EQ(best_of({kTorn, kNew}, {9, 8}), 0);
}

TEST(BlockChoice, AFlushThatMostMembersLackDoesNotSpreadABlockThatFailsItsChecksum) {
  EXPECT_EQ(best_of({kTorn, kNew, kNew}, {9, 8, 8}), 1);
}

TEST(BlockChoice, TheBestMembersChecksumVerifiesAnothersBlock) {
  EXPECT_EQ(best_of({kTorn, BlockVersion{kOld.sum, kNew.sum}}, {9, 8}), 1);
}

TEST(BlockChoice, AMemberWithoutTheBlockIsNoSource) {
  EXPECT_THAT(rank_versions({std::nullopt, kNew, std::nullopt}, std::vector<std::uint64_t>{9, 9, 9}, true),
              testing::ElementsAre(1));
}

TEST(BlockChoice, AScrubNeedsMoreThanHalfOfAllMembers) {
  EXPECT_EQ(majority_version({kNew, kOld, kOld}), 1);
  EXPECT_EQ(majority_version({kNew, kOld}), std::nullopt);
  EXPECT_EQ(majority_version({kNew, std::nullopt, std::nullopt}), std::nullopt);
}

}  // namespace
}  // namespace drover
