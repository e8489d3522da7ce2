// Tables of scenes, and the plans that they must give.

#include "manager/messages/json.h"
#include "manager/reconcile/scheduler.h"
#include "tests/manager/scene.h"

namespace drover {
namespace {

using testing::HasSubstr;
using testing::Not;
using Words = std::vector<std::string>;
constexpr auto kErr = v1::ReplicaState::ERR;
constexpr auto kWo = v1::ReplicaState::WO;

struct Row {
  std::string name;
  Scene scene;
  Words steps;
  // Found in the next record's text form; with "!" in front, absent from it.
  Words record;
};

void check(std::vector<Row> rows) {
  for (Row& row : rows) {
    SCOPED_TRACE(row.name);
    const Plan<v1::Volume> plan = row.scene.plan();
    Words steps;
    for (const Step& step : plan.steps) steps.push_back(step.what);
    EXPECT_EQ(steps, row.steps);
    const std::string text = plan.record ? plan.record->ShortDebugString() : "erased";
    for (const std::string& words : row.record) {
      EXPECT_THAT(text, words.starts_with('!')
                            ? testing::Matcher<std::string>{Not(HasSubstr(words.substr(1)))}
                            : HasSubstr(words));
    }
  }
}

Error broken() { return fail(ErrorCode::kIo, "broken"); }

TEST(Reconcile, ASettledVolumeYieldsNothing) {
  for (Scene scene : {Scene{}, Scene{}.attached().with("state: 'attached'")}) {
    const Plan<v1::Volume> plan = scene.plan();
    EXPECT_TRUE(plan.steps.empty());
    EXPECT_EQ(plan.record->DebugString(), scene.volume.DebugString());
    EXPECT_EQ(plan.wake_after.has_value(), scene.volume.has_engine());
  }
}

TEST(Reconcile, AControllerIsToldWhichReplicasAreTooOld) {
  const auto least_epoch = [](const std::string& books) {
    const Plan<v1::Volume> plan =
        Scene{}.wanted().replicas_run().with("bookkeeping { epoch: 7 " + books + " }").plan();
    return std::get<v1::ProcessSpec>(std::get<AgentCall>(plan.steps.at(0).call)).controller().least_epoch();
  };
  EXPECT_EQ(least_epoch(""), 7);
  EXPECT_EQ(least_epoch("salvage_requested { seconds: 990 }"), 1);
  EXPECT_EQ(least_epoch("initialized: false"), 0);
}

TEST(Reconcile, Engine) {
  check({
      {"replicas start first",
       Scene{}.wanted(),
       {"start v-a", "start v-b", "start v-c"},
       {"attaching", "!engine {"}},
      {"then the controller",
       Scene{}.wanted().replicas_run(),
       {"start v-1-c1"},
       {"salvage: true", "generation: 1"}},
      {"after a crash the replicas' records decide",
       Scene{}.wanted().replicas_run().with("bookkeeping { settled: false }"),
       {"start v-1-c1"},
       {"!salvage: true"}},
      {"a silent node is waited for",
       Scene{}.wanted().replicas_run().liveness("c", Liveness::kSilent),
       {},
       {"replica on c to start"}},
      {"a node that is down is not",
       Scene{}.wanted().replicas_run().gone("c"),
       {"start v-1-c1"},
       {"degraded", "!listed_address: \"c"}},
      {"stale replicas alone never start",
       Scene{}
           .wanted()
           .replicas_run()
           .gone("a")
           .replica(1, "current: false")
           .replica(2, "current: false")
           .with("bookkeeping { settled: false }"),
       {},
       {"faulted", "drover volume salvage"}},
      {"unless a user says so",
       Scene{}
           .wanted()
           .replicas_run()
           .gone("a")
           .replica(1, "current: false")
           .replica(2, "current: false")
           .with("bookkeeping { salvage_requested { seconds: 990 } }"),
       {"start v-1-c1"},
       {"salvage: true"}},
      {"it is unsettled before the endpoint opens",
       Scene{}.served().wanted().with("bookkeeping { settled: true }"),
       {"open the NBD endpoint"},
       {"!settled"}},
      {"the endpoint closes first",
       Scene{}.served().controller_says("info { endpoint: 'nbd://v' }"),
       {"close the NBD endpoint"},
       {"detaching", "!settled"}},
      {"then the controller stops, before its replicas",
       Scene{}.served(),
       {"stop v-c1"},
       {"settled: true", "!engine {"}},
      {"an unreachable one leaves it unsettled",
       Scene{}.served().silent_controller(),
       {"stop v-c1"},
       {"!settled"}},
      {"then the replicas", Scene{}.replicas_run(), {"stop v-a", "stop v-b", "stop v-c"}, {"detaching"}},
      {"a controller that answers outlives its agent",
       Scene{}.attached().gone("a"),
       {},
       {"nbd://v", "healthy"}},
      {"one that does not is replaced",
       Scene{}.attached().gone("a").silent_controller(),
       {"start v-1-c2"},
       {"!nbd://v"}},
      {"a crash is followed by a pause",
       Scene{}
           .attached()
           .silent_controller()
           .without_process("a", "v-c1")
           .process("a", "v-c1", "state: EXITED error: 'boom'"),
       {"stop v-c1"},
       {"the controller failed: boom"}},
      {"it moves to the node that a user names",
       Scene{}.served().with("tickets { id: 'user' type: 'user' node: 'd' }"),
       {"stop v-c1"},
       {"attaching"}},
  });
}

Scene faulted() {
  return Scene{}
      .attached()
      .controller_says("info { fault: 'no quorum' }")
      .listed_as(0, kErr, true)
      .listed_as(1, kErr, true)
      .listed_as(2, kErr, true);
}

TEST(Reconcile, Replicas) {
  const auto failed_at = [](int second) {
    return Scene{}.attached().listed_as(2, kErr).replica(2,
                                                         fmt::format("failed_at {{ seconds: {} }}", second));
  };
  check({
      {"a new volume is placed and made",
       Scene{}.only_replicas(0).with("number_of_replicas: 2 bookkeeping { initialized: false }"),
       {"create v-1-r1", "create v-1-r2"},
       {}},
      {"a failed one has a grace period", failed_at(990).gone("c"), {}, {"degraded", "its node is down"}},
      {"and is then replaced, but kept meanwhile",
       failed_at(900).gone("c"),
       {"create v-1-r1"},
       {"node: \"d\"", "v-c\"", "!removing"}},
      {"one that is back catches up, however late",
       failed_at(0),
       {"rebuild v-c"},
       {"rebuild:v-c", "!v-1-r1"}},
      {"a failed rebuild restarts the process",
       failed_at(990).replica(2, "rebuild { running: true }").outcome("rebuild v-c", broken()),
       {"stop v-c"},
       {"count: 1", "!running: true"}},
      {"rebuilds queue",
       failed_at(990)
           .settings("rebuilds_per_node: 1")
           .other("id: '2' replicas { node: 'c' rebuild { running: true } }"),
       {},
       {"queued: c takes 1 rebuild at a time, and 1 is ahead"}},
      {"a surplus one leaves the controller first",
       Scene{}.attached().with("number_of_replicas: 2"),
       {"take the replica at tcp://b:10 out of the volume"},
       {"removing: true", "!leftovers"}},
      {"a detached volume is attached for that",
       Scene{}.with("number_of_replicas: 2"),
       {"start v-a", "start v-b", "start v-c"},
       {"!leftovers"}},
      {"a draining node's stays until another is whole",
       Scene{}.attached().node("c", "draining: true"),
       {"create v-1-r1"},
       {"!removing"}},
      {"nothing is removed from a faulted volume",
       Scene{}.gone("a").gone("b").gone("c").with("number_of_replicas: 1"),
       {},
       {"faulted", "!removing"}},
      {"a faulted controller gets time to heal", faulted().gone("b").gone("c"), {}, {"faulted", "no quorum"}},
      {"then it goes on with the last members that are reachable",
       faulted().gone("b").gone("c").with("engine { troubled_since { seconds: 990 } }"),
       {"go on without the replicas that are down"},
       {}},
      {"replicas that run but do not serve are restarted in the end",
       faulted().with("engine { troubled_since { seconds: 900 } }"),
       {"stop v-a", "stop v-b", "stop v-c", "stop v-c1"},
       {}},
      {"one that cannot be made moves to another node",
       Scene{}
           .only_replicas(1)
           .with("number_of_replicas: 2 replicas { name: 'new' node: 'b' failed_at { seconds: 900 } }")
           .outcome("create new", broken()),
       {"create v-1-r1"},
       {"v-1-r1\" node: \"c\""}},
      {"but not because its agent has dropped one call",
       Scene{}
           .only_replicas(1)
           .with("number_of_replicas: 2 replicas { name: 'new' node: 'b' failed_at { seconds: 900 } }")
           .outcome("create new", Error{ErrorCode::kUnavailable, "unreachable"}, 1),
       {"create new"},
       {}},
      {"never with a stale one",
       faulted().listed_as(0, kErr).gone("b").gone("c").with("engine { troubled_since { seconds: 990 } }"),
       {},
       {"faulted"}},
  });
}

// v is a clone of the snapshot s of the attached volume src.
Scene cloning(const std::string& status, const std::string& source = "") {
  return Scene{}
      .only_replicas(1)
      .with("data_source: 'vol://src' clone_retries: 1 clone_status { source_id: 'src' snapshot: 's' " +
            status + " }")
      .other(
          "id: 'src' name: 'src' engine { address: 'b:20' } snapshots { name: 's' size: 4096 }"
          "replicas { node: 'b' current: true } replicas { node: 'c' current: true }" +
          source);
}

TEST(Reconcile, Clone) {
  const std::string running =
      "state: 'initiated' attempt_count: 1 turn { running: true since { seconds: 990 } }";
  const std::string rival =
      "id: '0' replicas { node: 'a' directory: 'x' } clone_status { turn { since {} running: true from_node: "
      "'b' } }";
  const std::string done = "clones { replicas { key: 'a' value { state: 'complete' } } }";
  check({
      {"one replica only",
       cloning("").only_replicas(0),
       {"create v-1-r1"},
       {"initiated", "!v-1-r2", "unknown"}},
      {"it takes its turn", cloning(""), {"start v-a"}, {"attempt_count: 1", "clone:v"}},
      {"or says why not",
       cloning("").settings("clones_per_node: 1").other(rival),
       {},
       {"queued: a takes 1 clone", "!tickets"}},
      {"it copies from the least loaded source",
       cloning(running).served().other(rival),
       {"copy the snapshot"},
       {"requested_data_source: \"snap://src/s\"", "from_node: \"c\""}},
      {"a failure is retried later",
       cloning(running).served().outcome("copy the snapshot", broken()),
       {"stop v-c1"},
       {"state: \"failed\"", "next_attempt_at { seconds: 1002 }", "replicas {"}},
      {"so is a controller's death that the call has not yet met",
       cloning(running)
           .served()
           .silent_controller()
           .without_process("a", "v-c1")
           .process("a", "v-c1", "state: EXITED error: 'boom'")
           .under_way("copy the snapshot"),
       {"stop v-c1"},
       {"state: \"failed\"", "error: \"the controller failed: boom\"", "next_attempt_at { seconds: 1002 }"}},
      {"not before then",
       cloning("state: 'failed' next_attempt_at { seconds: 1001 }"),
       {},
       {"state: \"failed\""}},
      {"but then",
       cloning("state: 'failed' attempt_count: 1 next_attempt_at { seconds: 1000 }"),
       {"start v-a"},
       {"attempt_count: 2"}},
      {"the last failure frees the space",
       cloning(running + " attempt_count: 2").outcome("copy the snapshot", broken()),
       {"delete v-a"},
       {"faulted", "error: \"broken\"", "!next_attempt_at"}},
      {"a faulted source fails the attempt",
       cloning(running, "robustness: 'faulted'").served(),
       {"stop v-c1"},
       {"the source src is faulted"}},
      {"a wait has a deadline",
       cloning("turn { since { seconds: 900 } }").only_replicas(0).gone("a").gone("b").gone("c").gone("d"),
       {},
       {"timed out: no node fits a replica: a is not ready"}},
      {"the replica's word counts, not the call's",
       cloning(running).served().controller_says(done).outcome("copy the snapshot", broken()),
       {"create v-1-r1", "create v-1-r2", "stop v-c1"},
       {"completed", "progress: 100", "degraded"}},
      {"or the others wait",
       cloning(running).served().controller_says(done).settings("rebuild_clones: 'on-attach'"),
       {"stop v-c1"},
       {"first attach"}},
      {"a delete cancels",
       cloning(running).served().with("deleting: true"),
       {"stop v-c1", "stop v-a"},
       {"!turn"}},
  });
}

TEST(Reconcile, SnapshotsAndDeletion) {
  const std::string clone =
      "id: '2' name: 'copy' data_source: 'vol://v' clone_status { source_id: '1' snapshot: 's' }";
  const std::string pending = "snapshots { name: 's' state: 'pending' created { seconds: 990 } }";
  const auto taken = [](const std::string& fields) {
    return Scene{}
        .attached()
        .with("snapshots { name: 's' size: 4096 state: 'ready' " + fields + " }")
        .controller_says("layers { name: 's' size: 4096 }");
  };
  const std::string reverting = "revert { snapshot: 's' state: 'started' requested { seconds: 990 } }";
  check({
      {"a detached volume is attached for one",
       Scene{}.with(pending),
       {"start v-a", "start v-b", "start v-c"},
       {"snapshot:v"}},
      {"it comes before the endpoint", Scene{}.served().wanted().with(pending), {"take the snapshot s"}, {}},
      {"but does not block it",
       Scene{}.served().wanted().with(pending).outcome("take the snapshot s", broken(), 1),
       {"open the NBD endpoint", "take the snapshot s"},
       {}},
      {"it fails in the end",
       Scene{}.attached().with(pending).outcome("take the snapshot s", broken(), 3),
       {},
       {"state: \"failed\" error: \"broken\""}},
      {"it is taken once",
       Scene{}.attached().with(pending).controller_says("layers { name: 's' size: 4096 }"),
       {},
       {"\"ready\""}},
      {"a clone's stays while that runs", taken("owner: '2'").other(clone), {}, {"clone:copy"}},
      {"and no longer", taken("owner: '2'"), {"remove the snapshot s"}, {"id: \"user\""}},
      {"a clone pins one that is deleted", taken("state: 'deleting'").other(clone), {}, {}},
      {"a purge follows a removal",
       Scene{}.attached().with("snapshots { name: 's' state: 'deleting' }"),
       {"purge removed snapshots"},
       {"!snapshots {"}},
      {"a revert is not repeated under clients",
       taken("").with(reverting).with("revert { was_served: true }").silent_controller(),
       {},
       {"may or may not have happened"}},
      {"it is without",
       taken("").with(reverting).with("endpoint: ''").controller_says("info { endpoint: '' }"),
       {"revert"},
       {}},
      {"an expansion interrupts a rebuild",
       Scene{}.attached().listed_as(2, kWo).replica(2, "rebuild { running: true }").with("size: 8192"),
       {"take the replica at tcp://c:10 out of the volume"},
       {}},
      {"an import's ticket lapses",
       Scene{}.with("importing: true tickets { id: 'i' type: 'import' renewed { seconds: 960 } }"),
       {"delete v-a", "delete v-b", "delete v-c"},
       {"deleting"}},
      {"a source outlasts its clones",
       Scene{}.served().with("deleting: true").other(clone),
       {},
       {"once the clone copy has ended"}},
      {"a kept snapshot hides its volume",
       taken("keep: true").with("deleting: true"),
       {"revert"},
       {"hidden: true"}},
      {"files on a node that is down are remembered",
       Scene{}.only_replicas(1).with("deleting: true").gone("a"),
       {},
       {"hidden: true", "leftovers"}},
      {"the record goes last", Scene{}.only_replicas(0).with("deleting: true"), {}, {"erased"}},
  });
}

TEST(Scheduler, SpreadsOverZonesThenGoesByRoomAndExplainsARefusal) {
  const auto choice = [](Scene scene, std::uint64_t data_bytes = 0) {
    const Result<std::string> node = choose_node(scene.world(), scene.volume, data_bytes);
    return node ? *node : node.error().message();
  };
  const Scene one = Scene{}.only_replicas(1);
  EXPECT_EQ(choice(Scene{one}.report("c", "free_bytes: 60000000000")), "c");
  EXPECT_EQ(choice(Scene{one}.report("c", "free_bytes: 60000000000").node("d", "zone: 'far'")), "d");
  EXPECT_EQ(choice(Scene{one}.other("id: '2' size: 1000 replicas { node: 'b' } replicas { node: 'c' }")),
            "d");
  EXPECT_EQ(choice(Scene{one}.gone("b").node("c", "draining: true").report("d", "free_bytes: 2147483648"),
                   2ULL << 30),
            "no node fits another replica: a has one already; b is not ready; c is being drained; d has 2 "
            "GiB free, and needs 3 GiB");
}

}  // namespace
}  // namespace drover
