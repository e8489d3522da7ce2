// A record that is older than its replicas.

#include <fmt/format.h>

#include "manager/model/generations.h"
#include "tests/manager/scene.h"

namespace drover {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using Words = std::vector<std::string>;

// Scene's record lacks these.
constexpr const char* kUnknownReplica = "v-0123abcd-r4";
constexpr const char* kUnknownController = "v-0123abcd-c9";

struct Said {
  std::uint64_t generation = 5;
  Words members{"v-a", "v-b", "v-c"};
  std::string more;
};

Scene& says(Scene& scene, const std::string& node, const std::string& name, const Said& said = {}) {
  return scene.report(
      node,
      fmt::format("replicas {{ key: '{0}' value: '{0}' }} facts {{ key: '{0}' value {{ replica_id: '{0}' "
                  "volume_id: 'x' epoch: {1} members_epoch: {1} controller_id: 'c{2}' whole: true size: 4096 "
                  "members: ['{3}'] {4} }} }}",
                  name, said.generation << 32U, said.generation, fmt::join(said.members, "', '"), said.more));
}

// Detached after its fifth controller, which every replica remembers.
Scene known_volume() {
  Scene scene;
  scene.with("id: '0123abcd-ef' bookkeeping { generation: 5 replicas_made: 3 }");
  for (const char* node : {"a", "b", "c"}) says(scene, node, fmt::format("v-{}", node));
  return scene;
}

Words steps_of(const Plan<v1::Volume>& plan) {
  Words steps;
  for (const Step& step : plan.steps) steps.push_back(text_of(step.key));
  return steps;
}

template <class Parts>
Words names_of(const Parts& parts) {
  Words names;
  for (const auto& each : parts) names.push_back(each.name());
  std::ranges::sort(names);
  return names;
}

Words current_in(const v1::Volume& volume) {
  std::vector<v1::Replica> current;
  std::ranges::copy_if(volume.replicas(), std::back_inserter(current), &v1::Replica::current);
  return names_of(current);
}

// Stores the plan's record, as the runner does.
const v1::Volume& advance(Scene& scene) { return scene.volume = scene.plan().record.value_or(v1::Volume{}); }

// The record has served on from a alone, while b and c hold another history.
Scene split_brain() {
  Scene scene = known_volume();
  scene.with("bookkeeping { generation: 12 }");
  for (const int index : {1, 2}) scene.replica(index, "current: false generation: 5");
  says(scene, "a", "v-a", {12, {"v-a"}});
  says(scene, "b", "v-b", {9, {"v-b", "v-c"}});
  return says(scene, "c", "v-c", {9, {"v-b", "v-c"}});
}

TEST(History, ARecordThatAgreesWithItsReplicasIsLeftAlone) {
  Scene scene = known_volume();
  const Plan<v1::Volume> plan = scene.plan();
  EXPECT_THAT(steps_of(plan), IsEmpty());
  EXPECT_TRUE(scene.is_left_as_it_is_by(plan));
}

TEST(History, TheReplicasSayWhichOfThemAreCurrent) {
  Scene scene = known_volume();
  scene.replica(1, "current: false").replica(2, "current: false removing: true");
  says(scene, "a", "v-a", {6});
  says(scene, "b", "v-b", {17, {"v-b", "v-c"}});
  says(scene, "c", "v-c", {17, {"v-b", "v-c"}});
  const v1::Volume& volume = advance(scene);
  EXPECT_THAT(current_in(volume), ElementsAre("v-b", "v-c"));
  EXPECT_FALSE(volume.replicas(2).removing());
  EXPECT_EQ(volume.bookkeeping().generation(), 17);

  const v1::Engine engine = advance(scene.replicas_run()).engine();
  EXPECT_EQ(engine.name(), "v-0123abcd-c18");
  EXPECT_FALSE(engine.salvage());
}

TEST(History, AMinorityOfTheLastMembersDoesNotServe) {
  Scene scene = known_volume();
  says(scene, "a", "v-a", {6}).gone("b").gone("c").wanted().replicas_run();
  const v1::Volume& volume = advance(scene);
  EXPECT_FALSE(volume.has_engine());
  EXPECT_EQ(volume.robustness(), "faulted");
  EXPECT_THAT(volume.reason(), HasSubstr("drover volume salvage"));
  EXPECT_TRUE(advance(scene.with("bookkeeping { salvage_requested { seconds: 999 } }")).has_engine());
}

TEST(History, NothingIsDecidedUntilTheNodesHaveReported) {
  Scene scene = known_volume();
  says(scene, "a", "v-a", {6}).liveness("d", Liveness::kSilent).replicas_run().wanted();
  scene.clock.started = WallTime{std::chrono::seconds{999}};
  const Plan<v1::Volume> plan = scene.plan();
  EXPECT_THAT(steps_of(plan), IsEmpty());
  EXPECT_TRUE(plan.wake_after.has_value());
  EXPECT_FALSE(advance(scene).has_engine());
  EXPECT_TRUE(advance(scene.gone("d")).has_engine());
}

TEST(History, AReplicaAndAControllerThatTheRecordLacksAreTakenIn) {
  Scene scene = known_volume();
  const Said later{9, {"v-a", "v-b", kUnknownReplica}};
  says(scene, "a", "v-a", later);
  says(scene, "b", "v-b", later);
  says(scene, "d", kUnknownReplica, later).process("d", kUnknownController, "state: RUNNING");
  const v1::Volume& volume = advance(scene);
  EXPECT_THAT(current_in(volume), ElementsAre(kUnknownReplica, "v-a", "v-b"));
  EXPECT_EQ(volume.engine().name(), kUnknownController);
  EXPECT_EQ(volume.bookkeeping().replicas_made(), 4);
  EXPECT_THAT(volume.bookkeeping().leftovers(), IsEmpty());
}

TEST(History, TheClientsOfARunningControllerGetTheirTicketsBack) {
  Scene scene;
  scene.served()
      .with("bookkeeping { outdated: true } tickets { id: 'csi-old' type: 'csi' client: 'old' node: 'b' }")
      .controller_says("info { endpoint: 'nbd://v' clients: 'csi-new' }");
  EXPECT_THAT(steps_of(scene.plan()), IsEmpty());
  const v1::Volume& volume = advance(scene);
  ASSERT_EQ(volume.tickets_size(), 1);
  EXPECT_EQ(std::tuple(volume.tickets(0).id(), volume.tickets(0).type(), volume.tickets(0).client()),
            std::tuple("csi-new", "csi", "new"));
  EXPECT_FALSE(volume.bookkeeping().outdated());
}

TEST(History, AReplicaThatTheRecordLetGoStaysAnOrphan) {
  Scene scene = known_volume();
  const v1::Volume& volume = advance(says(scene, "d", "v-0123abcd-r2", {3}));
  EXPECT_EQ(volume.replicas_size(), 3);
  EXPECT_THAT(volume.warnings(), IsEmpty());
}

TEST(History, AnotherBranchIsSetAsideUntilAnOperatorChooses) {
  Scene scene = split_brain();
  const v1::Volume& volume = advance(scene.wanted().replicas_run());
  EXPECT_THAT(names_of(volume.bookkeeping().conflicts()), ElementsAre("v-b", "v-c"));
  EXPECT_THAT(volume.bookkeeping().leftovers(), IsEmpty());
  EXPECT_THAT(volume.reason(), HasSubstr("split brain"));
  EXPECT_FALSE(advance(scene).has_engine());

  EXPECT_TRUE(advance(scene.with("bookkeeping { salvage_requested { seconds: 999 } }")).has_engine());
  EXPECT_THAT(current_in(volume), ElementsAre("v-a"));
  EXPECT_EQ(volume.warnings_size(), 2);
}

TEST(History, ASalvageDoesNotChangeSides) {
  Scene scene = split_brain();
  advance(scene);
  const v1::Volume& volume =
      advance(scene.gone("a").with("bookkeeping { salvage_requested { seconds: 999 } }"));
  EXPECT_THAT(names_of(volume.replicas()), ElementsAre("v-a"));
  EXPECT_EQ(volume.bookkeeping().conflicts_size(), 2);
}

TEST(History, AnotherBranchIsStillKnownAfterALaterRestore) {
  // With the recorded side as it was saved, or ahead of that.
  for (const std::uint64_t generation : {12, 15}) {
    Scene scene = split_brain();
    advance(says(scene, "a", "v-a", {generation, {"v-a"}})
                .gone("b")
                .gone("c")
                .with("bookkeeping { restored: true }"));
    const v1::Volume& volume = advance(scene.liveness("b", Liveness::kReady));
    EXPECT_THAT(names_of(volume.bookkeeping().conflicts()), ElementsAre("v-b")) << generation;
  }
}

TEST(History, AVolumeThatWasNeverAttachedMayHaveBeenSince) {
  Scene scene;
  scene.only_replicas(1).replica(0, "joined: false").gone("a").wanted();
  const v1::Volume& volume =
      advance(scene.with("number_of_replicas: 1 bookkeeping { initialized: false restored: true }"));
  EXPECT_THAT(names_of(advance(scene).replicas()), ElementsAre("v-a"));
  EXPECT_EQ(volume.robustness(), "faulted");
}

TEST(History, ASuccessorThatHasBeenWrittenToIsNotDeletedThoughUnwanted) {
  Scene scene = known_volume();
  scene.only_replicas(1).with("data_source: 'bk://v/b' hidden: true bookkeeping { predecessor_id: 'gone' }");
  says(scene, "a", "v-a", {8, {"v-a"}, "cloned: true written: true"});
  for (int passes = 0; passes < 2; ++passes) {
    EXPECT_THAT(steps_of(scene.plan()), IsEmpty());
    advance(scene);
  }
  EXPECT_THAT(scene.volume.bookkeeping().leftovers(), IsEmpty());
}

TEST(History, AnotherBranchDoesNotCutOffAGuest) {
  Scene scene = split_brain();
  scene.attached()
      .with("bookkeeping { generation: 12 }")
      .listed_as(1, v1::ReplicaState::ERR)
      .listed_as(2, v1::ReplicaState::ERR);
  const v1::Volume& volume = advance(scene);
  EXPECT_EQ(volume.endpoint(), "nbd://v");
  EXPECT_THAT(names_of(volume.bookkeeping().conflicts()), ElementsAre("v-b", "v-c"));
}

TEST(History, WhatWasSetAsideComesBackWhenACurrentReplicaVouchesForIt) {
  Scene scene = known_volume();
  scene.replica(1, "current: false").replica(2, "current: false").gone("a");
  says(scene, "b", "v-b", {7, {"v-b", "v-c"}});
  says(scene, "c", "v-c", {7, {"v-b", "v-c"}});
  EXPECT_EQ(advance(scene).bookkeeping().conflicts_size(), 2);
  const v1::Volume& volume = advance(says(scene, "a", "v-a", {6}).liveness("a", Liveness::kReady));
  EXPECT_THAT(volume.bookkeeping().conflicts(), IsEmpty());
  EXPECT_THAT(current_in(volume), ElementsAre("v-b", "v-c"));
}

TEST(History, ADiscardHoldsOnlyForTheStateThatItWasMeantFor) {
  const auto plan_for = [](const std::string& leftover, const Said& said) {
    Scene scene = known_volume();
    scene.with("bookkeeping { leftovers { node: 'd' name: 'old' generation: 3 " + leftover + " } }");
    return says(scene, "d", "old", said).plan();
  };
  const Plan<v1::Volume> meant = plan_for("", {3});
  ASSERT_THAT(steps_of(meant), ElementsAre("delete old"));
  EXPECT_EQ(std::get<Discard>(std::get<AgentCall>(meant.steps[0].call)).generation, 3);
  EXPECT_THAT(steps_of(plan_for("", {4})), IsEmpty());
  EXPECT_THAT(steps_of(plan_for("unfinished_clone: true", {3, {"old"}, "cloned: true"})),
              ElementsAre("delete old"));
  EXPECT_THAT(steps_of(plan_for("unfinished_clone: true", {3, {"old"}, "cloned: true written: true"})),
              IsEmpty());
}

TEST(History, ACloneWhoseSourceIsGoneMayHaveCompleted) {
  const auto state_with = [](const std::string& facts, Liveness liveness) {
    Scene scene = known_volume();
    scene.only_replicas(1).with(
        "data_source: 'vol://s' clone_status { state: 'initiated' source_id: 'gone' }");
    return advance(says(scene, "a", "v-a", {5, {"v-a"}, facts}).liveness("a", liveness))
        .clone_status()
        .state();
  };
  EXPECT_EQ(state_with("cloned: true", Liveness::kReady), "completed");
  EXPECT_EQ(state_with("cloned: true", Liveness::kSilent), "initiated");
  EXPECT_EQ(state_with("", Liveness::kReady), "failed");
}

TEST(History, ARevertFromBeforeTheStartRunsOnlyIfNothingCanHaveBeenWritten) {
  const auto state_in = [](Scene scene) {
    scene.clock.started = WallTime{std::chrono::seconds{999}};
    return advance(scene.with("revert { snapshot: 's' state: 'pending' requested { seconds: 990 } }"))
        .revert()
        .state();
  };
  const auto served = [](int writes) {
    Scene scene;
    scene.attached().controller_says(
        fmt::format("counters {{ io {{ key: 'write' value {{ requests: {} }} }} }}", writes));
    return scene;
  };
  Scene later = known_volume();
  EXPECT_EQ(state_in(known_volume()), "pending");
  EXPECT_EQ(state_in(says(later, "a", "v-a", {6})), "failed");
  EXPECT_EQ(state_in(later.with("revert { confirmed { seconds: 1000 } }")), "failed");
  EXPECT_EQ(state_in(known_volume().with("bookkeeping { restored: true }")), "failed");
  EXPECT_EQ(state_in(served(0)), "started");
  EXPECT_EQ(state_in(served(1)), "failed");
  EXPECT_EQ(state_in(served(0).silent_controller().without_process("a", "v-c1")), "failed");
}

TEST(History, ARecoveryFromBeforeTheStartIsCancelledUnlessItHasHappened) {
  const auto state_with = [](const std::string& internal, const std::string& successor) {
    Scene scene = known_volume();
    scene.with("recovery { state: 'pending' successor_id: '99999999' } bookkeeping { " + internal + " }")
        .other(
            "id: '99999999' name: 'v' hidden: true data_source: 'bk://v/b' created { seconds: -1 } replicas "
            "{ "
            "node: 'd' name: 'new' }");
    return advance(says(scene, "d", "v-99999999-r2", {1, {"new"}, successor})).recovery().state();
  };
  EXPECT_EQ(state_with("", ""), "pending");
  EXPECT_EQ(state_with("restored: true", ""), "failed");
  EXPECT_EQ(state_with("restored: true", "cloned: true written: true"), "pending");
}

TEST(History, RetiredReplicasAreNotServedUntilAnOperatorAcceptsThem) {
  for (const bool their_controller_runs : {false, true}) {
    Scene scene = known_volume();
    for (const char* node : {"a", "b", "c"})
      says(scene, node, fmt::format("v-{}", node), {kGenerationsPerEra + 1});
    if (their_controller_runs) scene.process("a", "v-0123abcd-c1048577", "state: RUNNING");
    const Plan<v1::Volume> plan = scene.wanted().replicas_run().plan();
    EXPECT_THAT(steps_of(plan), IsEmpty());
    EXPECT_EQ(advance(scene).robustness(), "faulted");
    EXPECT_THAT(scene.volume.reason(), HasSubstr("replaced by a recovery"));
    EXPECT_EQ(scene.volume.has_engine(), their_controller_runs);
  }
}

TEST(History, ASalvageSettlesAConflictAlsoUnderARunningController) {
  Scene scene = known_volume();
  scene.served().wanted().with("bookkeeping { generation: 5 conflicts { node: 'd' name: 'other' } }");
  says(scene, "d", "other", {3});
  EXPECT_THAT(steps_of(scene.plan()), IsEmpty());
  EXPECT_EQ(advance(scene).robustness(), "faulted");
  scene.with("bookkeeping { salvage_requested { seconds: 999 } }");
  EXPECT_THAT(steps_of(scene.plan()), ElementsAre("open the NBD endpoint"));
  advance(scene);
  EXPECT_FALSE(advance(scene).bookkeeping().has_salvage_requested());
}

TEST(History, AnAdoptionTakesRetiredReplicasAsTheyAre) {
  Scene scene;
  scene.only_replicas(0).with(
      "id: '0123abcd-ef' adoption { state: 'completed' } bookkeeping { outdated: true }");
  const Words members{"v-0123abcd-r2"};
  says(scene, "a", "v-0123abcd-r1", {3});
  says(scene, "b", members[0], {kGenerationsPerEra + 1, members});
  EXPECT_THAT(advance(scene).warnings(), IsEmpty());
  EXPECT_THAT(current_in(scene.volume), members);
}

TEST(History, ARecoveryWhoseVolumeWasRetiredHasHappened) {
  Scene scene = known_volume();
  scene.with("recovery { state: 'pending' successor_id: '99999999' } bookkeeping { restored: true }")
      .other("id: '99999999' name: 'v' hidden: true data_source: 'bk://v/b' created { seconds: -1 }");
  EXPECT_EQ(advance(says(scene, "a", "v-a", {kGenerationsPerEra + 1})).recovery().state(), "pending");
}

TEST(History, ARemovalDoesNotBefallALaterSnapshotOfTheSameName) {
  const auto steps_with = [](const std::string& id) {
    Scene scene;
    scene.attached().with("snapshots { name: 's' id: 'old' state: 'deleting' size: 4096 }");
    return steps_of(scene.controller_says("layers { name: 's' size: 4096 id: '" + id + "' }").plan());
  };
  EXPECT_THAT(steps_with("old"), ElementsAre("remove the snapshot s"));
  EXPECT_THAT(steps_with("new"), IsEmpty());
}

TEST(History, AnImportThatMayHaveFinishedIsKept) {
  const auto after_lapse = [](int renewed) {
    Scene scene = known_volume();
    advance(scene.with(fmt::format(
        "importing: true tickets {{ id: 'i' type: 'import' renewed {{ seconds: {} }} }}", renewed)));
    return advance(scene);
  };
  EXPECT_TRUE(after_lapse(900).deleting());
  const v1::Volume kept = after_lapse(-1);
  EXPECT_FALSE(kept.deleting());
  EXPECT_TRUE(kept.importing());
  EXPECT_THAT(kept.warnings(), ElementsAre(HasSubstr("drover volume adopt v")));
}

TEST(History, ARestoredRecordNeedsAControllerOnlyIfItsReplicasCannotConfirmIt) {
  Scene scene = known_volume().with("bookkeeping { restored: true leftovers { node: 'd' name: 'old' } }");
  EXPECT_THAT(steps_of(says(scene, "d", "old", {2}).plan()), Not(Contains("delete old")));
  EXPECT_FALSE(Scene{scene}.plan().record.value_or(scene.volume).bookkeeping().restored());
  EXPECT_EQ(advance(scene.gone("b").gone("c")).robustness(), "faulted");
}

TEST(History, AnOlderRecordDoesNotLetAVolumeBeFormatted) {
  Scene restored = known_volume().with("formatting: true bookkeeping { restored: true }");
  EXPECT_FALSE(advance(restored).formatting());
  Scene copied = known_volume().with("formatting: true");
  EXPECT_TRUE(advance(copied).formatting());
  EXPECT_FALSE(advance(says(copied, "a", "v-a", {6})).formatting());
}

TEST(Parts, OnlyNamesThatTheManagerGivesAreRead) {
  const PartName part = parse_part_name("my-db-r1-0123abcd-c12").value_or(PartName{});
  EXPECT_EQ(std::tuple(part.volume, part.short_id, part.kind, part.number),
            std::tuple("my-db-r1", "0123abcd", 'c', 12));
  for (const char* name :
       {"", "-r1", "0123abcd-r1", "-0123abcd-r1", "v_0123abcd-r1", "v-0123abcg-r1", "v-0123abcd-x1",
        "v-0123abcd-r", "v-0123abcd-r01", "v-0123abcd-r1.old", "v-0123abcd-c4294967295"})
    EXPECT_FALSE(parse_part_name(name).has_value()) << name;
}

TEST(Warnings, LowSpaceIsToldBeforeTheDiskIsFullAndDoesNotFlap) {
  Scene scene;
  const auto warnings_at = [&scene](int percent) {
    return advance(scene.report("a", fmt::format("free_bytes: {}000000000", percent))).warnings_size();
  };
  for (const auto& [percent, warnings] : {std::pair{16, 0}, {14, 1}, {1, 2}, {16, 1}, {18, 0}})
    EXPECT_EQ(warnings_at(percent), warnings) << percent;
}

TEST(History, ABlankVolumeThatHasBeenReplacedSinceIsNotMadeAnew) {
  Scene scene;
  scene.only_replicas(0).wanted().with(
      "id: '0123abcd-ef' bookkeeping { initialized: false replicas_made: 1 }"
      "replicas { name: 'v-0123abcd-r1' node: 'a' directory: 'gone' current: true }");
  says(scene, "b", "v-89abcdef-r1", {.more = "cloned: true"});
  const Plan<v1::Volume> plan = scene.plan();
  EXPECT_THAT(steps_of(plan), IsEmpty());
  EXPECT_THAT(names_of(advance(scene).bookkeeping().conflicts()), ElementsAre("v-89abcdef-r1"));
  EXPECT_EQ(scene.volume.robustness(), "faulted");
}

}  // namespace
}  // namespace drover
