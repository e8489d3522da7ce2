#include "engine/membership/election.h"

#include "tests/support/expect.h"

namespace drover {
namespace {

// A replica with data, named by one letter. Each of `sets` is a string of such letters.
Candidate replica(char id, const std::vector<std::string>& sets, std::uint64_t sequence, bool in_use = false,
                  const std::string& volume = "vol") {
  ReplicaStatus info{.replica_id = {id},
                     .instance_id = {id},
                     .membership = {sets.empty() ? "" : volume, volume, {}, 0, sequence, in_use}};
  for (const std::string& set : sets) {
    ReplicaIds& ids = info.membership.sets.emplace_back();
    for (const char member : set) ids.push_back({member});
  }
  return {{"host", static_cast<std::uint16_t>(id)}, info};
}

Candidate fresh(char id, const std::string& digest) {
  Candidate candidate = replica(id, {}, 0);
  candidate.info->head_is_empty = digest.empty();
  candidate.digest = digest;
  return candidate;
}

Candidate silent() { return {{"host", 1}, Error{ErrorCode::kUnavailable, "unreachable"}}; }

// M for a member, r for one to rebuild, - for one left out; or the error.
std::string roles(const std::vector<Candidate>& candidates, const ElectionRules& rules = {"vol"}) {
  const auto election = elect(candidates, rules);
  if (!election) return election.error().message();
  std::string text;
  for (const RoleAssignment& assignment : election->roles) text += "-rM"[static_cast<int>(assignment.role)];
  return text;
}

using testing::HasSubstr;

TEST(Election, TakesAllAfterACleanStopAndOneAfterAnUncleanOne) {
  EXPECT_EQ(roles({replica('a', {"ab"}, 5), replica('b', {"ab"}, 5)}), "MM");
  EXPECT_EQ(roles({replica('a', {"ab"}, 5, true), replica('b', {"ab"}, 5, true)}), "Mr");
  EXPECT_EQ(roles({replica('a', {"ab"}, 5, true), replica('b', {"ab"}, 5, true)},
                  {.volume_name = "vol", .trusted_instances = {"b"}}),
            "rM");
}

// A member of format 2 that has come through an unclean stop.
Candidate numbered(char id, std::uint64_t flush_number) {
  Candidate candidate = replica(id, {"abc"}, 5, true);
  candidate.info->format_version = kJournaledFormat;
  candidate.info->membership.numbers_flushes = true;
  candidate.info->flush_number = flush_number;
  return candidate;
}

TEST(Election, RanksByTheNewestFlushAndKeepsEveryMemberForAResync) {
  std::vector candidates{numbered('a', 7), numbered('b', 9), numbered('c', 8)};
  candidates[1].info->damage_seen = true;
  EXPECT_EQ(roles(candidates), "MMM");
  const Election election = must(elect(candidates, {"vol"}));
  EXPECT_THAT(election.ranking, testing::ElementsAre(1, 2, 0));
  EXPECT_TRUE(election.needs_resync);
}

TEST(Election, ResyncsAMemberThatHasLostAFlushSinceACleanStop) {
  std::vector candidates{numbered('a', 8), numbered('b', 9), numbered('c', 9)};
  for (Candidate& candidate : candidates) candidate.info->membership.in_use = false;
  EXPECT_TRUE(must(elect(candidates, {"vol"})).needs_resync);
  EXPECT_EQ(must(elect(candidates, {"vol"})).leader, 1);
  candidates[0].info->flush_number = 9;
  EXPECT_FALSE(must(elect(candidates, {"vol"})).needs_resync);
}

TEST(Election, TrustsNoNumberWhileAMemberIsOfFormat1) {
  EXPECT_EQ(roles({replica('a', {"abc"}, 5, true), numbered('b', 9), numbered('c', 9)}), "Mrr");
}

TEST(Election, NeverPicksAStaleReplica) {
  EXPECT_EQ(roles({replica('a', {"abc"}, 1), replica('b', {"bc"}, 3), replica('c', {"bc"}, 3)}), "rMM");
  EXPECT_THAT(roles({replica('a', {"abc"}, 1)}), HasSubstr("--salvage"));
  EXPECT_THAT(roles({replica('a', {"abc"}, 1), replica('b', {"bc"}, 3), silent()}),
              HasSubstr("only 1 of the 2"));
  // A member whose directory was put back from an old copy.
  EXPECT_EQ(roles({replica('a', {"ab"}, 1), replica('b', {"ab"}, 7)}), "rM");
}

TEST(Election, RefusesAMajorityFromBeforeTheLastStart) {
  Candidate salvaged = replica('c', {"c"}, 2);
  salvaged.info->membership.epoch = 7;
  const ElectionRules rules{.volume_name = "vol", .least_epoch = 7};
  EXPECT_THAT(roles({replica('a', {"abc"}, 1), replica('b', {"abc"}, 1), silent()}, rules),
              HasSubstr("all reachable replicas are stale (epoch below 7)"));
  EXPECT_THAT(roles({fresh('a', ""), fresh('b', "")}, rules),
              HasSubstr("all reachable replicas are stale (epoch below 7)"));
  EXPECT_EQ(roles({replica('a', {"abc"}, 1), replica('b', {"abc"}, 1), salvaged}, rules), "rrM");
}

TEST(Election, GoesOnWithAMajority) {
  EXPECT_EQ(roles({silent(), replica('b', {"abc"}, 1), replica('c', {"abc"}, 1)}), "-MM");
  EXPECT_EQ(roles({silent(), replica('b', {"b"}, 9), silent()}), "-M-");
}

TEST(Election, LetsOnlyOneSideOfAHalfMadeChangeStart) {
  EXPECT_THAT(roles({replica('a', {"abc", "abcde"}, 2), replica('b', {"abc", "abcde"}, 2)}),
              HasSubstr("only 2 of the 5"));
  EXPECT_EQ(roles({replica('c', {"abcde"}, 1), replica('d', {"abcde"}, 1), replica('e', {"abcde"}, 1)}),
            "MMM");
}

TEST(Election, SalvagesAWholeReplicaButNeverAPartialOne) {
  const ElectionRules salvage{.volume_name = "vol", .salvage = true};
  Candidate partial = replica('d', {"b"}, 8);
  partial.info->rebuilding = true;
  partial.info->incomplete_reason = "its rebuild has not finished";
  EXPECT_EQ(roles({partial, replica('a', {"abc"}, 1)}, salvage), "rM");
  EXPECT_THAT(roles({partial}, salvage), HasSubstr("its rebuild has not finished"));
}

TEST(Election, LeavesOtherDataAlone) {
  const Candidate foreign = replica('x', {"x"}, 99, false, "other");
  EXPECT_EQ(roles({foreign, replica('a', {"a"}, 1), fresh('y', "data"), fresh('z', "")}), "-M-r");
  EXPECT_THAT(roles({foreign, fresh('a', "")}), HasSubstr("another volume"));
  EXPECT_EQ(roles({foreign}, {"vol", "other"}), "M");
}

TEST(Election, TakesAReplicaOfAnotherNameOnlyIfItIsFromBeforeARenaming) {
  const auto named_other = [](Candidate candidate) {
    candidate.info->membership.volume_name = "other";
    return candidate;
  };
  EXPECT_EQ(roles({named_other(replica('r', {"r"}, 99)), replica('a', {"a"}, 5)}), "-M");
  EXPECT_EQ(roles({named_other(replica('r', {"ar"}, 1)), replica('a', {"a"}, 5)}), "rM");
}

TEST(Election, SalvagesNoEmptyOrUnprovenVolume) {
  const ElectionRules salvage{.volume_name = "vol", .salvage = true};
  EXPECT_THAT(roles({fresh('a', ""), silent()}, salvage), HasSubstr("nothing to salvage"));
  EXPECT_THAT(roles({replica('a', {}, 0), replica('b', {}, 0), silent()}, salvage),
              HasSubstr("different data"));
}

TEST(Election, PrefersAReplicaThatHasSeenNoDamage) {
  Candidate damaged = replica('a', {"ab"}, 5, true);
  damaged.info->damage_seen = true;
  EXPECT_EQ(roles({damaged, replica('b', {"ab"}, 5, true)}), "rM");
}

TEST(Election, StartsAVolumeOnlyFromReplicasThatAgree) {
  EXPECT_EQ(roles({fresh('a', ""), fresh('b', "")}), "MM");
  EXPECT_EQ(roles({fresh('a', ""), fresh('b', "data"), fresh('c', "data")}), "rMM");
  EXPECT_THAT(roles({fresh('a', "one"), fresh('b', "other")}), HasSubstr("different data"));
  EXPECT_THAT(roles({fresh('a', ""), silent()}), HasSubstr("needs all"));
  EXPECT_THAT(roles({fresh('a', ""), fresh('a', "")}), HasSubstr("the same replica"));
}

}  // namespace
}  // namespace drover
