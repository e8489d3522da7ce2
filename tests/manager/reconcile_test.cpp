// Tables of scenes, and the plans that they must give.

#include "manager/messages/json.h"
#include "manager/model/sentences.h"
#include "manager/reconcile/scheduler.h"
#include "tests/manager/scene.h"

namespace drover {

static std::ostream& operator<<(std::ostream& out, const StepKey& step) { return out << text_of(step); }

namespace {

using enum StepKind;
using Steps = std::vector<StepKey>;
constexpr auto kErr = v1::ReplicaState::ERR;
constexpr auto kWo = v1::ReplicaState::WO;
constexpr bool kErased = true;

struct Expectation {
  const char* text;
  bool (*holds)(const v1::Volume&);
};

// A condition on `v`, which is the next record.
#define THEN(condition)                                       \
  Expectation {                                               \
    #condition, [](const v1::Volume& v) { return condition; } \
  }

struct Row {
  std::string name;
  Scene scene;
  Steps steps;
  std::vector<Expectation> record;
  bool erased = false;
};

void check(std::vector<Row> rows) {
  for (Row& row : rows) {
    SCOPED_TRACE(row.name);
    const Plan<v1::Volume> plan = row.scene.plan();
    Steps steps;
    for (const Step& step : plan.steps) steps.push_back(step.key);
    EXPECT_EQ(steps, row.steps);
    EXPECT_EQ(!plan.record, row.erased);
    const v1::Volume next = plan.record.value_or(v1::Volume{});
    for (const Expectation& each : row.record) {
      EXPECT_TRUE(each.holds(next)) << each.text << " in " << next.ShortDebugString();
    }
  }
}

const v1::Replica& replica(const v1::Volume& volume, const std::string& name) {
  const auto found = std::ranges::find(volume.replicas(), name, &v1::Replica::name);
  if (found == volume.replicas().end()) throw std::runtime_error{"there is no replica " + name};
  return *found;
}

const v1::Snapshot& snapshot(const v1::Volume& volume) { return volume.snapshots().at(0); }

bool has_ticket(const v1::Volume& volume, const std::string& id) {
  return std::ranges::count(volume.tickets(), id, &v1::Ticket::id) == 1;
}

bool any_removing(const v1::Volume& volume) {
  return std::ranges::any_of(volume.replicas(), &v1::Replica::removing);
}

bool says(const std::string& sentence, std::string_view words) {
  return sentence.find(words) != std::string::npos;
}

Error broken() { return fail(ErrorCode::kIo, "broken"); }

TEST(Reconcile, ASettledVolumeYieldsNothing) {
  for (Scene scene : {Scene{}, Scene{}.attached().with("state: 'attached'")}) {
    const Plan<v1::Volume> plan = scene.plan();
    EXPECT_TRUE(plan.steps.empty());
    EXPECT_TRUE(scene.is_left_as_it_is_by(plan));
    EXPECT_EQ(plan.wake_after.has_value(), scene.volume.has_engine());
  }
}

TEST(Reconcile, AControllerIsToldWhichReplicasAreTooOld) {
  const auto least_epoch = [](const std::string& internal) {
    const Plan<v1::Volume> plan =
        Scene{}.wanted().replicas_run().with("bookkeeping { epoch: 7 " + internal + " }").plan();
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
       {{kStartInstance, "v-a"}, {kStartInstance, "v-b"}, {kStartInstance, "v-c"}},
       {THEN(v.state() == "attaching"), THEN(!v.has_engine())}},
      {"then the controller",
       Scene{}.wanted().replicas_run(),
       {{kStartInstance, "v-1-c1"}},
       {THEN(v.engine().quorum_waived()), THEN(!v.engine().salvage()),
        THEN(v.bookkeeping().generation() == 1)}},
      {"after a crash the replicas' records decide",
       Scene{}.wanted().replicas_run().with("bookkeeping { settled: false }"),
       {{kStartInstance, "v-1-c1"}},
       {THEN(v.has_engine()), THEN(!v.engine().quorum_waived())}},
      {"a silent node is waited for",
       Scene{}.wanted().replicas_run().liveness("c", Liveness::kSilent),
       {},
       {THEN(says(v.reason(), "replica on c to start"))}},
      {"a node that is down is not",
       Scene{}.wanted().replicas_run().gone("c"),
       {{kStartInstance, "v-1-c1"}},
       {THEN(v.robustness() == "degraded"), THEN(replica(v, "v-c").listed_address().empty())}},
      {"stale replicas alone never start",
       Scene{}
           .wanted()
           .replicas_run()
           .gone("a")
           .replica(1, "current: false")
           .replica(2, "current: false")
           .with("bookkeeping { settled: false }"),
       {},
       {THEN(v.robustness() == "faulted"), THEN(says(v.reason(), "drover volume salvage"))}},
      {"unless a user says so",
       Scene{}
           .wanted()
           .replicas_run()
           .gone("a")
           .replica(1, "current: false")
           .replica(2, "current: false")
           .with("bookkeeping { salvage_requested { seconds: 990 } }"),
       {{kStartInstance, "v-1-c1"}},
       {THEN(v.engine().salvage())}},
      {"it is unsettled before the endpoint opens",
       Scene{}.served().wanted().with("bookkeeping { settled: true }"),
       {{kOpenEndpoint}},
       {THEN(!v.bookkeeping().settled())}},
      {"the endpoint closes first",
       Scene{}.served().controller_says("info { endpoint: 'nbd://v' }"),
       {{kCloseEndpoint}},
       {THEN(v.state() == "detaching"), THEN(!v.bookkeeping().settled())}},
      {"then the controller stops, before its replicas",
       Scene{}.served(),
       {{kStopInstance, "v-c1"}},
       {THEN(v.bookkeeping().settled()), THEN(!v.has_engine())}},
      {"an unreachable one leaves it unsettled",
       Scene{}.served().silent_controller(),
       {{kStopInstance, "v-c1"}},
       {THEN(!v.bookkeeping().settled())}},
      {"then the replicas",
       Scene{}.replicas_run(),
       {{kStopInstance, "v-a"}, {kStopInstance, "v-b"}, {kStopInstance, "v-c"}},
       {THEN(v.state() == "detaching")}},
      {"a controller that answers outlives its agent",
       Scene{}.attached().gone("a"),
       {},
       {THEN(v.endpoint() == "nbd://v"), THEN(v.robustness() == "healthy")}},
      {"one that does not is replaced",
       Scene{}.attached().gone("a").silent_controller(),
       {{kStartInstance, "v-1-c2"}},
       {THEN(v.endpoint().empty())}},
      {"a crash is followed by a pause",
       Scene{}
           .attached()
           .silent_controller()
           .without_process("a", "v-c1")
           .process("a", "v-c1", "state: EXITED error: 'boom'"),
       {{kStopInstance, "v-c1"}},
       {THEN(v.bookkeeping().engine_lost()), THEN(v.reason() == "the controller failed: boom"),
        THEN(v.robustness() == "degraded")}},
      {"it moves to the node that a user names",
       Scene{}.served().with("tickets { id: 'user' type: 'user' node: 'd' }"),
       {{kStopInstance, "v-c1"}},
       {THEN(v.state() == "attaching")}},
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
       {{kCreateReplica, "v-1-r1"}, {kCreateReplica, "v-1-r2"}},
       {}},
      {"a failed one has a grace period",
       failed_at(990).gone("c"),
       {},
       {THEN(v.robustness() == "degraded"), THEN(says(replica(v, "v-c").reason(), "its node is down"))}},
      {"and is then replaced, but kept meanwhile",
       failed_at(900).gone("c"),
       {{kCreateReplica, "v-1-r1"}},
       {THEN(replica(v, "v-1-r1").node() == "d"), THEN(v.replicas_size() == 4), THEN(!any_removing(v))}},
      {"one that is back catches up, however late",
       failed_at(0),
       {{kRebuild, "v-c"}},
       {THEN(has_ticket(v, "rebuild:v-c")), THEN(v.replicas_size() == 3)}},
      {"a failed rebuild restarts the process",
       failed_at(990).replica(2, "rebuild { running: true }").outcome({kRebuild, "v-c"}, broken()),
       {{kStopInstance, "v-c"}},
       {THEN(replica(v, "v-c").setback().count() == 1), THEN(!replica(v, "v-c").rebuild().running())}},
      {"rebuilds queue",
       failed_at(990)
           .settings("rebuilds_per_node: 1")
           .other("id: '2' replicas { node: 'c' rebuild { running: true } }"),
       {},
       {THEN(replica(v, "v-c").reason() == "queued: c takes 1 rebuild at a time, and 1 is ahead")}},
      {"a surplus one leaves the controller first",
       Scene{}.attached().with("number_of_replicas: 2"),
       {{kRemoveMember, "tcp://b:10"}},
       {THEN(replica(v, "v-b").removing()), THEN(v.bookkeeping().leftovers().empty())}},
      {"a detached volume is attached for that",
       Scene{}.with("number_of_replicas: 2"),
       {{kStartInstance, "v-a"}, {kStartInstance, "v-b"}, {kStartInstance, "v-c"}},
       {THEN(v.bookkeeping().leftovers().empty())}},
      {"a draining node's stays until another is whole",
       Scene{}.attached().node("c", "draining: true"),
       {{kCreateReplica, "v-1-r1"}},
       {THEN(!any_removing(v))}},
      {"nothing is removed from a faulted volume",
       Scene{}.gone("a").gone("b").gone("c").with("number_of_replicas: 1"),
       {},
       {THEN(v.robustness() == "faulted"), THEN(!any_removing(v))}},
      {"a faulted controller gets time to heal",
       faulted().gone("b").gone("c"),
       {},
       {THEN(v.robustness() == "faulted"), THEN(says(v.reason(), "no quorum"))}},
      {"then it goes on with the last members that are reachable",
       faulted().gone("b").gone("c").with("engine { troubled_since { seconds: 990 } }"),
       {{kForceQuorum}},
       {}},
      {"replicas that run but do not serve are restarted in the end",
       faulted().with("engine { troubled_since { seconds: 900 } }"),
       {{kStopInstance, "v-a"}, {kStopInstance, "v-b"}, {kStopInstance, "v-c"}, {kStopInstance, "v-c1"}},
       {}},
      {"one that cannot be made moves to another node",
       Scene{}
           .only_replicas(1)
           .with("number_of_replicas: 2 replicas { name: 'new' node: 'b' failed_at { seconds: 900 } }")
           .outcome({kCreateReplica, "new"}, broken()),
       {{kCreateReplica, "v-1-r1"}, {kDeleteReplica, "new"}},
       {THEN(replica(v, "v-1-r1").node() == "c")}},
      {"but not because its agent has dropped one call",
       Scene{}
           .only_replicas(1)
           .with("number_of_replicas: 2 replicas { name: 'new' node: 'b' failed_at { seconds: 900 } }")
           .outcome({kCreateReplica, "new"}, Error{ErrorCode::kUnavailable, "unreachable"}, 1),
       {{kCreateReplica, "new"}},
       {}},
      {"never with a stale one",
       faulted().listed_as(0, kErr).gone("b").gone("c").with("engine { troubled_since { seconds: 990 } }"),
       {},
       {THEN(v.robustness() == "faulted")}},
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
       {{kCreateReplica, "v-1-r1"}},
       {THEN(v.clone_status().state() == "initiated"), THEN(v.replicas_size() == 1),
        THEN(v.robustness() == "unknown")}},
      {"it takes its turn",
       cloning(""),
       {{kStartInstance, "v-a"}},
       {THEN(v.clone_status().attempt_count() == 1), THEN(has_ticket(v, "clone:v"))}},
      {"or says why not",
       cloning("").settings("clones_per_node: 1").other(rival),
       {},
       {THEN(says(v.reason(), "queued: a takes 1 clone")), THEN(v.tickets().empty())}},
      {"it copies from the least loaded source",
       cloning(running).served().other(rival),
       {{kClone}},
       {THEN(v.engine().requested_data_source() == "snap://src/s"),
        THEN(v.clone_status().turn().from_node() == "c")}},
      {"a failure is retried later",
       cloning(running).served().outcome({kClone}, broken()),
       {{kStopInstance, "v-c1"}},
       {THEN(v.clone_status().state() == "failed"),
        THEN(v.clone_status().next_attempt_at().seconds() == 1002), THEN(v.replicas_size() == 1)}},
      {"so is a controller's death that the call has not yet met",
       cloning(running)
           .served()
           .silent_controller()
           .without_process("a", "v-c1")
           .process("a", "v-c1", "state: EXITED error: 'boom'")
           .under_way({kClone}),
       {{kStopInstance, "v-c1"}},
       {THEN(v.clone_status().state() == "failed"),
        THEN(v.clone_status().error() == "the controller failed: boom"),
        THEN(v.clone_status().next_attempt_at().seconds() == 1002)}},
      {"a linked one starts over once it has lost its quorum",
       cloning(running)
           .with("clone_mode: 'linked' replicas { name: 'v-b' node: 'b' directory: 'v-b' current: true "
                 "joined: true }")
           .gone("b"),
       {{kDeleteReplica, "v-a"}},
       {THEN(v.clone_status().state() == "failed"), THEN(v.replicas().empty())}},
      {"not before then",
       cloning("state: 'failed' next_attempt_at { seconds: 1001 }"),
       {},
       {THEN(v.clone_status().state() == "failed")}},
      {"but then",
       cloning("state: 'failed' attempt_count: 1 next_attempt_at { seconds: 998 }"),
       {{kStartInstance, "v-a"}},
       {THEN(v.clone_status().attempt_count() == 2)}},
      {"the last failure frees the space",
       cloning(running + " attempt_count: 2").outcome({kClone}, broken()),
       {{kDeleteReplica, "v-a"}},
       {THEN(v.robustness() == "faulted"), THEN(v.clone_status().error() == "broken"),
        THEN(!v.clone_status().has_next_attempt_at())}},
      {"a faulted source fails the attempt",
       cloning(running, "robustness: 'faulted'").served(),
       {{kStopInstance, "v-c1"}},
       {THEN(says(v.clone_status().error(), "the source src is faulted"))}},
      {"a wait has a deadline",
       cloning("turn { since { seconds: 900 } }").only_replicas(0).gone("a").gone("b").gone("c").gone("d"),
       {},
       {THEN(says(v.clone_status().error(), "timed out: no node fits a replica: a is not ready"))}},
      {"the replica's word counts, not the call's",
       cloning(running).served().controller_says(done).outcome({kClone}, broken()),
       {{kCreateReplica, "v-1-r1"}, {kCreateReplica, "v-1-r2"}, {kStopInstance, "v-c1"}},
       {THEN(v.clone_status().state() == "completed"), THEN(v.clone_status().progress() == 100),
        THEN(v.robustness() == "degraded")}},
      {"or the others wait",
       cloning(running).served().controller_says(done).settings("rebuild_clones: 'on-attach'"),
       {{kStopInstance, "v-c1"}},
       {THEN(v.bookkeeping().rebuild_deferred()), THEN(says(v.reason(), "first attach"))}},
      {"a delete cancels",
       cloning(running).served().with("deleting: true"),
       {{kStopInstance, "v-c1"}, {kStopInstance, "v-a"}},
       {THEN(!v.clone_status().has_turn())}},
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
       {{kStartInstance, "v-a"}, {kStartInstance, "v-b"}, {kStartInstance, "v-c"}},
       {THEN(has_ticket(v, "snapshot:v"))}},
      {"it comes before the endpoint", Scene{}.served().wanted().with(pending), {{kTakeSnapshot, "s"}}, {}},
      {"but does not block it",
       Scene{}.served().wanted().with(pending).outcome({kTakeSnapshot, "s"}, broken(), 1),
       {{kOpenEndpoint}, {kTakeSnapshot, "s"}},
       {}},
      {"it fails in the end",
       Scene{}.attached().with(pending).outcome({kTakeSnapshot, "s"}, broken(), 3),
       {},
       {THEN(snapshot(v).state() == "failed"), THEN(snapshot(v).error() == "broken")}},
      {"it is taken once",
       Scene{}.attached().with(pending).controller_says("layers { name: 's' size: 4096 }"),
       {},
       {THEN(snapshot(v).state() == "ready")}},
      {"a clone's stays while that runs",
       taken("owner: '2'").other(clone),
       {},
       {THEN(has_ticket(v, "clone:copy"))}},
      {"and no longer", taken("owner: '2'"), {{kRemoveSnapshot, "s"}}, {THEN(has_ticket(v, "user"))}},
      {"a clone pins one that is deleted", taken("state: 'deleting'").other(clone), {}, {}},
      {"a purge follows a removal",
       Scene{}.attached().with("snapshots { name: 's' state: 'deleting' }"),
       {{kPurge}},
       {THEN(v.snapshots().empty())}},
      {"a revert is not repeated under clients",
       taken("").with(reverting).with("revert { was_served: true }").silent_controller(),
       {},
       {THEN(v.revert().state() == "failed"),
        THEN(says(v.revert().error(), "may or may not have happened"))}},
      {"it is without",
       taken("").with(reverting).with("endpoint: ''").controller_says("info { endpoint: '' }"),
       {{kRevert}},
       {}},
      {"an expansion interrupts a rebuild",
       Scene{}.attached().listed_as(2, kWo).replica(2, "rebuild { running: true }").with("size: 8192"),
       {{kRemoveMember, "tcp://c:10"}},
       {}},
      {"an import's ticket lapses",
       Scene{}.with("importing: true tickets { id: 'i' type: 'import' renewed { seconds: 960 } }"),
       {{kDeleteReplica, "v-a"}, {kDeleteReplica, "v-b"}, {kDeleteReplica, "v-c"}},
       {THEN(v.deleting())}},
      {"a source outlasts its clones",
       Scene{}.served().with("deleting: true").other(clone),
       {},
       {THEN(says(v.reason(), "once the clone copy has ended"))}},
      {"a kept snapshot hides its volume, which is retired before its head is dropped",
       taken("keep: true")
           .with("deleting: true")
           .with("endpoint: ''")
           .controller_says("info { endpoint: '' }")
           .unwanted(),
       {{kStopInstance, "v-c1"}},
       {THEN(v.hidden()), THEN(v.bookkeeping().generation() == 1U << 20U),
        THEN(v.revert().state() == "pending")}},
      {"but not under a clone that copies from it",
       taken("keep: true")
           .with("deleting: true endpoint: ''")
           .controller_says("info { endpoint: '' }")
           .unwanted()
           .other(clone),
       {},
       {THEN(v.hidden()), THEN(v.has_engine()), THEN(!v.has_revert())}},
      {"files on a node that is down are remembered",
       Scene{}.only_replicas(1).with("deleting: true").gone("a"),
       {},
       {THEN(v.hidden()), THEN(v.bookkeeping().leftovers_size() == 1)}},
      {"the record goes last", Scene{}.only_replicas(0).with("deleting: true"), {}, {}, kErased},
  });
}

TEST(Scheduler, SpreadsOverZonesThenGoesByRoomAndExplainsARefusal) {
  const auto choice = [](Scene scene, std::uint64_t data_bytes = 0) {
    const Placement chosen = choose_node(scene.world(), scene.record(), data_bytes);
    return chosen.node + sentence_of(chosen.refusal);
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
