// From format 1 of the store to format 2.

#include "manager/state/migration.h"

#include <future>

#include "manager/api/views.h"
#include "manager/state/cluster_state.h"
#include "manager/state/format_1.h"
#include "manager/state/store_move.h"
#include "manager/store/sqlite_store.h"
#include "tests/manager/failing_store.h"
#include "tests/manager/scene.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

// Every field that format 1 has stored, but for a replica's own account of its clone, which the controller
// repeats.
constexpr const char* kBusyVolume = R"(
  name: 'v' size: 8192 current_size: 4096 state: 'attached' robustness: 'degraded' reason: 'why' endpoint: 'nbd://v'
  number_of_replicas: 2 backing_image: 'base' data_source: 'snap://src/s' clone_mode: 'lazy' clone_rate: 5
  clone_retries: 6 clone_slice: 4096 manual_flatten: true labels { key: 'a' value: 'b' } created { seconds: 1 }
  actual_size: 7 shared_size: 8 importing: true hidden: true thick: true freeze_for_snapshots: true formatting: true
  longest_grace_seconds: 9 depth: 2 clone_depth: 1 head_parent: 's' warnings: 'mind' damage: 'here'
  last_attached { seconds: 2 } last_written { seconds: 3 }
  clone_status { source_volume: 'src' snapshot: 's' state: 'failed' progress: 40 error: 'broken' attempt_count: 2
                 reason: 'why' next_attempt_at { seconds: 4 } bytes_done: 4 bytes_total: 10 source_id: '9'
                 turn { since { seconds: 5 } running: true from_node: 'b' } stage: 'cloning' snapshot_id: 'sid' }
  replicas { name: 'r1' node: 'a' mode: 'ERR' directory: '/r1' pid: 3 address: 'a:1' reason: 'stale' progress: 20
             current: true joined: true removing: true failed_at { seconds: 6 } listed_address: 'a:2'
             rebuild { since { seconds: 7 } running: true from_node: 'c' } neighbour_id: '8' bytes_done: 2
             bytes_total: 10 generation: 3 low_space: true failing: true
             setback { count: 2 at { seconds: 8 } error: 'exit' pid: 4 start_id: 5 }
             repairs { blocks: 1 latest: 'there' recent: 2 since { seconds: 9 } engine: 'c1' engine_repairs: 3
                       engine_blocks: 4 } }
  engine { name: 'c1' node: 'a' address: 'a:3' pid: 5 requested_data_source: 'snap://src/s' salvage: true
           troubled_since { seconds: 10 } clients: 'csi-a' connections: 'a' quorum_waived: true }
  tickets { id: 'csi-a' type: 'csi' node: 'a' client: 'a' shared: true read_only: true state: 'attached' }
  tickets { id: 'out' type: 'export' renewed { seconds: 11 } state: 'attached' }
  tickets { id: 'rebuild:r1' type: 'rebuild' }
  snapshots { name: 's' volume: 'v' state: 'pending' error: 'late' created { seconds: 12 } size: 4096 actual_size: 1
              labels { key: 'c' value: 'd' } keep: true owner: 'out' freeze: true frozen_at { seconds: 13 } id: 'sid'
              inherited: true parent: 'p' requested: true origin_id: 'oid' }
  revert { snapshot: 's' state: 'started' error: 'once' requested { seconds: 14 } was_served: true
           confirmed { seconds: 15 } }
  origin { volume_id: '9' volume: 'src' snapshot: 's' trouble: 'down' backup_id: 'b' backup: 'first' }
  flatten { state: 'pending' progress: 30 bytes_done: 3 bytes_total: 10 error: 'slow' rate: 7 level: 1
            turn { since { seconds: 16 } } }
  recovery { backup: 'bk://v/first' state: 'pending' error: 'odd' progress: 10 successor_id: '7' predecessor_id: '6'
             warning: 'foreign' }
  adoption { state: 'failed' error: 'no' directory: '/old' node: 'a' }
  scrub { state: 'pending' error: 'bad' progress: 50 bytes_done: 5 bytes_total: 10 damaged_blocks: 2
          repaired_blocks: 1 requested { seconds: 17 } ended { seconds: 18 }
          task { order_id: 'c1/2' offset: 4096 earlier_damaged_blocks: 1 earlier_repaired_blocks: 1 orders: 2
                 setback { count: 1 error: 'hung' } progressed { seconds: 19 } } }
  bookkeeping { initialized: true settled: true generation: 4 last_node: 'a' last_port: 3 image_id: 'base-1'
                engine_setback { count: 1 error: 'boom' } purge_wanted: true salvage_requested { seconds: 20 }
                leftovers { node: 'b' name: 'r0' is_controller: true generation: 0 unfinished_clone: true }
                leftovers { node: 'c' name: 'r9' } rebuild_deferred: true replicas_made: 9
                gathering_since { seconds: 21 } expansion_requested { seconds: 22 } head_dropped: true epoch: 5
                avoided_node: 'd' nearest_level: 1 shared_layers: 'l1' awaited_layers: 'l2' predecessor_id: '5'
                lingering_since { seconds: 23 } former_ids: '4' successor_id: '3' restored: true outdated: true
                caught_up_from: 2 caught_up_generation: 3 conflicts { node: 'e' name: 'r8' acknowledged: true }
                import_in_doubt: true failed_engine_nodes: 'b' engine_lost: true })";

constexpr const char* kBusyBackup = R"(
  name: 'first' volume: 'v' id: 'b' state: 'completed' error: 'once' reason: 'why' progress: 100 bytes_done: 1
  bytes_total: 2 read_bytes: 3 uploaded_bytes: 4 size: 4096 snapshot: 's' created { seconds: 1 } full: true rate: 5
  labels { key: 'a' value: 'b' } checksum: 'sum' volume_id: '0'
  task { holder_id: '0' snapshot: 't' sequence: 2 turn { running: true } setback { count: 1 error: 'slow' }
         has_manifest: true has_chunks: true version: 'etag' earlier_read_bytes: 1 earlier_uploaded_bytes: 2
         manifest_id: 'm' heard { seconds: 2 } healing: true }
  verification { state: 'in-progress' error: 'bad' progress: 10 checked_chunks: 3 damaged_chunks: 2 healed_chunks: 1
                 requested { seconds: 3 } ended { seconds: 4 } })";

constexpr const char* kBusyImage = R"(
  name: 'base' id: 'base-1' state: 'deleting' error: 'used' url: 'http://host/base' size: 4096 checksum: 'sum'
  digest: 'digest' nodes: 'a' assigned_nodes: 'b' upload_address: 'a:4' token: 'secret' bytes_done: 1 bytes_total: 2
  created { seconds: 1 } setback { count: 1 error: 'cut' })";

// Enough for several transactions.
constexpr int kOldVolumes = 30;

v1::Volume old_volume(int number) {
  return merged(v1::Volume{}, fmt::format("id: '{}' {}", number, kBusyVolume));
}

// As the first release wrote them, with every field.
std::map<std::string, std::optional<std::string>> old_records() {
  std::map<std::string, std::optional<std::string>> records{
      {kFormatKey, "1"},
      {kSettingsKey, R"({"clonesPerNode": 7})"},
      {"backups/b", to_json(merged(v1::Backup{}, kBusyBackup))},
      {"images/base-1", to_json(merged(v1::Image{}, kBusyImage))},
      {"nodes/a",
       to_json(merged(v1::Node{}, "name: 'a' address: 'a:9' zone: 'z' draining: true disk_id: 'd'"))},
      {"events/0",
       to_json(merged(v1::EventList{}, "items { job: 'volume' message: 'created' warning: true }"))}};
  for (int number = 0; number < kOldVolumes; ++number)
    records[fmt::format("volumes/{}", number)] = to_json(old_volume(number));
  return records;
}

void expect_all_there(Store& store) {
  const ClusterState::View records = must(ClusterState::open(store))->view();
  const std::map<std::string, std::optional<std::string>> old = old_records();
  ASSERT_EQ(records->volumes.size(), kOldVolumes);
  for (const auto& [id, volume] : records->volumes)
    EXPECT_EQ(to_json(view_of(*volume)), old.at("volumes/" + id));
  EXPECT_EQ(to_json(view_of(*records->backups.at("b"))), old.at("backups/b"));
  EXPECT_EQ(to_json(view_of(*records->images.at("base-1"))), old.at("images/base-1"));
  EXPECT_EQ(to_json(view_of(*records->nodes.at("a"))), old.at("nodes/a"));
  EXPECT_EQ(to_json(view_of(*records->event_logs.at("0"))), old.at("events/0"));
  EXPECT_EQ(records->settings.clones_per_node(), 7);
  EXPECT_EQ(records->cluster_version, kFirstClusterVersion);
}

struct OldStore {
  explicit OldStore(bool fails_after_writing = false)
      : store{must(open_sqlite_store(folder / "store.db")), fails_after_writing} {
    must(store.commit({.writes = old_records()}));
  }

  ScratchFolder folder;
  FailingStore store;
};

TEST(Migration, KeepsEveryFieldAndGoesOnAfterABreakAtAnyCommit) {
  for (const bool fails_after_writing : {false, true}) {
    int commit = 0;
    for (bool has_struck = true; has_struck; ++commit) {
      SCOPED_TRACE(commit);
      OldStore old{fails_after_writing};
      old.store.writes_before_fault = commit;
      has_struck = !migrate_store(old.store, {});
      old.store.writes_before_fault = -1;
      if (must(old.store.list(kFormatKey)).records.at(0).value != "2") {
        EXPECT_TRUE(fails_with(ClusterState::open(old.store), "a manager migrates them"));
      }
      must(migrate_store(old.store, {}));
      expect_all_there(old.store);
    }
    EXPECT_GT(commit, 5);
  }
}

TEST(Migration, MayBeRunBySeveralManagersAtOnce) {
  OldStore old;
  auto other = std::async(std::launch::async, [&old] { return migrate_store(old.store, {}); });
  must(migrate_store(old.store, {}));
  must(other.get());
  expect_all_there(old.store);
}

TEST(Migration, ChangesNothingIfARecordCannotBeRead) {
  for (const char* damaged :
       {R"({"id": "x", "name": "x", "state": "levitating"})", R"({"id": "0", "name": "x"})", "{"}) {
    OldStore old;
    const Revision before = must(old.store.commit({.writes = {{"volumes/x", damaged}}}));
    EXPECT_TRUE(fails_with(migrate_store(old.store, {}), "the record volumes/x is damaged"));
    EXPECT_EQ(must(old.store.list("")).revision, before);
  }
}

TEST(Migration, ChangesNothingWhileAnOldManagerLeads) {
  OldStore old;
  const Revision before = must(old.store.commit({.writes = {{kLeaderKey, "old"}}}));
  std::stop_source stopped;
  stopped.request_stop();
  EXPECT_EQ(migrate_store(old.store, stopped.get_token()).error().code(), ErrorCode::kCancelled);
  EXPECT_EQ(must(old.store.list("")).revision, before);
}

TEST(Migration, FollowsAMoveOfTheOldRecords) {
  OldStore old;
  const auto target = must(open_sqlite_store(old.folder / "target.db"));
  must(move_records(old.store, *target));
  EXPECT_EQ(must(target->list(kFormatKey)).records.at(0).value, "1");
  must(migrate_store(*target, {}));
  expect_all_there(*target);
}

TEST(Migration, IsPartOfRestoringTheOldRecords) {
  OldStore old;
  const auto target = must(open_sqlite_store(old.folder / "target.db"));
  must(restore_records(must(copy_records(old.store)), *target));
  expect_all_there(*target);
}

TEST(Migration, KeepsAFailedExpansion) {
  const auto old = merged(v1::Volume{}, "size: 4096 current_size: 4096 expansion_error: 'no room'");
  const v1::Volume view = view_of(must(from_format_1(old)));
  EXPECT_EQ(std::tuple(view.size(), view.current_size(), view.expansion_error()),
            std::tuple(4096, 4096, "no room"));
}

}  // namespace
}  // namespace drover
