#include "engine/membership/membership_machine.h"

#include <gmock/gmock.h>

#include "tests/support/expect.h"

namespace drover {
namespace {

using membership::Action;
using membership::Finish;
using membership::RecordStored;
using membership::StoreRecord;
using Sets = std::vector<ReplicaIds>;

// Three replicas, a to c, that have stopped cleanly at epoch 7. Their connections are numbered 0 to 2.
class Membership : public testing::Test {
 protected:
  static HostPort address_of(std::size_t index) { return {"host", static_cast<std::uint16_t>(1 + index)}; }

  Action probe() {
    EXPECT_TRUE(std::holds_alternative<membership::Probe>(machine.handle(membership::Form{})));
    return machine.handle(membership::Probed{candidates});
  }

  void form() {
    const auto attach = std::get<membership::Attach>(probe());
    membership::Attached attached{candidates};
    for (std::uint64_t index = 0; const Candidate& each : candidates) {
      attached.connections.emplace_back(Member{ConnectionId{index++}, each.address, each.info->replica_id,
                                               each.info->instance_id, attach.epoch});
    }
    must(store_everywhere(machine.handle(attached)).outcome);
  }

  Finish store_everywhere(Action action) {
    while (std::holds_alternative<StoreRecord>(action)) action = machine.handle(RecordStored{});
    return std::get<Finish>(action);
  }

  Action resolve(const std::vector<IoOutcome>& outcomes) {
    membership::ResolveOutcomes change;
    for (const IoOutcome& outcome : outcomes)
      change.entries.push_back({ConnectionId{change.entries.size()}, outcome});
    return machine.handle(change);
  }

  std::string members() const {
    std::string ids;
    for (const Member& member : machine.active().members) ids += member.replica_id;
    return ids;
  }

  std::vector<Candidate> candidates = [] {
    std::vector<Candidate> all;
    for (const std::string id : {"a", "b", "c"}) {
      all.push_back(
          {address_of(all.size()), ReplicaStatus{.replica_id = id,
                                                 .instance_id = "running-" + id,
                                                 .epoch = 7,
                                                 .membership = {"id", "vol", {{"a", "b", "c"}}, 7, 1},
                                                 .size = 4096}});
    }
    return all;
  }();
  MembershipMachine machine{{"vol"}, {address_of(0), address_of(1), address_of(2)}, "controller", "new-id"};
  const IoOutcome applied = IoOutcome::applied();
  const IoOutcome full = IoOutcome::rejected({ErrorCode::kNoSpace, "full"});
};

TEST_F(Membership, FormingRaisesTheEpochBeforeAnyoneServes) {
  EXPECT_EQ(std::get<membership::Attach>(probe()).epoch, 8U);
  EXPECT_FALSE(machine.active().health);
}

TEST_F(Membership, AMinorityAttachesNothing) {
  candidates[1].info = candidates[2].info = Error{ErrorCode::kUnavailable, "silent"};
  EXPECT_EQ(std::get<Finish>(probe()).outcome.error().code(), ErrorCode::kUnavailable);
}

TEST_F(Membership, AWriteWithoutAReplicaFinishesOnlyAfterBothRecordsAreStored) {
  form();
  const auto joint = std::get<StoreRecord>(resolve({applied, applied, IoOutcome{}}));
  EXPECT_EQ(joint.record.sets, (Sets{{"a", "b"}, {"a", "b", "c"}}));
  const auto final = std::get<StoreRecord>(machine.handle(RecordStored{}));
  EXPECT_EQ(final.record.sets, (Sets{{"a", "b"}}));
  EXPECT_GT(final.record.sequence, joint.record.sequence);
  EXPECT_EQ(members(), "abc");
  EXPECT_TRUE(std::get<Finish>(machine.handle(RecordStored{})).outcome);
  EXPECT_EQ(members(), "ab");
}

TEST_F(Membership, LessThanHalfCannotGoOnAlone) {
  form();
  EXPECT_FALSE(std::get<Finish>(resolve({applied, IoOutcome{}, IoOutcome{}})).outcome);
  EXPECT_EQ(members(), "");
}

TEST_F(Membership, ALossDuringTheJointRecordStillCountsAgainstTheOldSet) {
  form();
  ASSERT_TRUE(std::holds_alternative<StoreRecord>(resolve({applied, applied, IoOutcome{}})));
  EXPECT_FALSE(std::get<Finish>(machine.handle(RecordStored{{{ConnectionId{1}, "silent"}}})).outcome);
  EXPECT_EQ(members(), "");
}

TEST_F(Membership, ALossDuringTheFinalRecordCountsAgainstTheNewSet) {
  form();
  ASSERT_TRUE(std::holds_alternative<StoreRecord>(resolve({applied, applied, IoOutcome{}})));
  ASSERT_TRUE(std::holds_alternative<StoreRecord>(machine.handle(RecordStored{})));
  EXPECT_TRUE(store_everywhere(machine.handle(RecordStored{{{ConnectionId{1}, "silent"}}})).outcome);
  EXPECT_EQ(members(), "a");
}

TEST_F(Membership, ARejectionByAllCostsNoMember) {
  form();
  EXPECT_TRUE(std::get<Finish>(resolve({full, full, full})).outcome.is_rejected());
  EXPECT_EQ(members(), "abc");
}

TEST_F(Membership, AMinorityThatMadeARejectedChangeIsDropped) {
  form();
  EXPECT_TRUE(store_everywhere(resolve({full, applied, full})).outcome.is_rejected());
  EXPECT_EQ(members(), "ac");
}

TEST_F(Membership, AnErrorsCodeNeverMakesAnOutcomeKnown) {
  form();
  for (const ErrorCode code : {ErrorCode::kNoSpace, ErrorCode::kRefused, ErrorCode::kNotFound}) {
    MembershipMachine copy = machine;
    const IoOutcome failed = Error{code, "failed"};
    const Action action = copy.handle(membership::ResolveOutcomes{
        {{ConnectionId{0}, failed}, {ConnectionId{1}, failed}, {ConnectionId{2}, failed}}});
    EXPECT_TRUE(std::get<Finish>(action).outcome.is_unknown());
    EXPECT_FALSE(copy.active().health);
  }
}

}  // namespace
}  // namespace drover
