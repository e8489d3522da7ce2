// Two managers' views of one store.

#include "manager/state/cluster_state.h"
#include "manager/store/sqlite_store.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

using Edit = std::function<void(const Records&, Changes&)>;

Volume volume_called(const std::string& name, const std::string& id) {
  Volume volume;
  volume.spec.set_name(name);
  volume.id = id;
  return volume;
}

Edit putting(const Volume& volume) {
  return [volume](const Records& /*records*/, Changes& changes) { changes.put(volume); };
}

class Transactions : public testing::Test {
 protected:
  // A store's very first transaction is conditional on there being no other.
  Transactions() { apply(*second, putting(volume_called("first", "f"))); }

  static void apply(ClusterState& state, const Edit& edit) {
    must(state.update([&](const Records& records, Changes& changes) -> Result<void> {
      edit(records, changes);
      return {};
    }));
  }

  // How often an edit is run that reads with `read`, if the other manager commits `rival` meanwhile.
  int runs_of(const std::function<void(const Records&)>& read, const Edit& rival) {
    must(first->catch_up());
    int runs = 0;
    apply(*first, [&](const Records& records, Changes& changes) {
      read(records);
      if (++runs == 1) apply(*second, rival);
      changes.put(volume_called("own", std::to_string(++made)));
    });
    return runs;
  }

  ScratchFolder folder;
  std::unique_ptr<Store> store = must(open_sqlite_store(folder / "manager.db"));
  std::unique_ptr<ClusterState> first = must(ClusterState::open(*store));
  std::unique_ptr<ClusterState> second = must(ClusterState::open(*store));
  int made = 0;
};

TEST_F(Transactions, AreRunAgainOnlyIfWhatTheyHaveReadHasChanged) {
  Volume source = volume_called("source", "s");
  apply(*second, putting(source));
  const auto read_source = [](const Records& records) { EXPECT_TRUE(records.volumes.contains("s")); };
  EXPECT_EQ(runs_of(read_source, putting(volume_called("unrelated", "u"))), 1);
  source.spec.set_deleting(true);
  EXPECT_EQ(runs_of(read_source, putting(source)), 2);
}

TEST_F(Transactions, DependOnWhatASearchHasNotFound) {
  const auto look_for_name = [](const Records& records) { records.volume_named("wanted"); };
  EXPECT_EQ(runs_of(look_for_name, putting(volume_called("unrelated", "u"))), 1);
  EXPECT_EQ(runs_of(look_for_name, putting(volume_called("wanted", "w"))), 2);

  Volume clone = volume_called("clone", "c");
  clone.clone = Clone{record::CloneSpec{}};
  clone.clone.spec.set_source_id("w");
  const auto look_for_clones = [](const Records& records) { records.clones_of(*records.volumes.at("w")); };
  EXPECT_EQ(runs_of(look_for_clones, putting(clone)), 2);
}

TEST_F(Transactions, ThatLookForOneOfManyBackupsDependOnThatOneAlone) {
  const auto backup_number = [](int number, bool is_deleting) -> Edit {
    Backup backup;
    backup.id = std::to_string(number);
    backup.spec.set_name(backup.id);
    backup.spec.set_volume("db");
    backup.spec.set_deleting(is_deleting);
    return [backup](const Records& /*records*/, Changes& changes) { changes.put(backup); };
  };
  for (int number = 0; number < 150; ++number) apply(*second, backup_number(number, false));
  const auto look_for_backup = [](const Records& records) {
    EXPECT_NE(records.backup_named("db", "99"), nullptr);
  };
  EXPECT_EQ(runs_of(look_for_backup, backup_number(7, true)), 1);
  EXPECT_EQ(runs_of(look_for_backup, backup_number(99, true)), 2);
}

TEST_F(Transactions, DependOnTheNodesThatTheyHaveRead) {
  record::Node node;
  node.set_name("n");
  const Edit put_node = [&node](const Records& /*records*/, Changes& changes) { changes.put(node); };
  apply(*second, put_node);
  node.set_draining(true);
  EXPECT_EQ(runs_of([](const Records& records) { EXPECT_TRUE(records.nodes.contains("n")); }, put_node), 2);
  node.set_draining(false);
  EXPECT_EQ(runs_of([](const Records& /*records*/) {}, put_node), 1);
}

TEST_F(Transactions, ThatWaitTogetherShareACommitAndFailApart) {
  must(first->catch_up());
  const std::uint64_t before = first->health().commits;
  std::vector<RecordEdit> edits;
  for (const char* name : {"a", "b", "a", "c"}) {
    edits.emplace_back([this, name](const Records& records, Changes& changes) -> Result<void> {
      if (records.volume_named(name) != nullptr) return fail(ErrorCode::kExists, "taken");
      changes.put(volume_called(name, std::to_string(++made)));
      return {};
    });
  }
  std::vector<bool> outcomes;
  for (const auto& each : first->update_all(edits, nullptr)) outcomes.push_back(static_cast<bool>(each));
  EXPECT_THAT(outcomes, testing::ElementsAre(true, true, false, true));
  EXPECT_EQ(first->health().commits, before + 1);
  must(second->catch_up());
  EXPECT_EQ(second->view()->volumes.size(), 4);
}

TEST_F(Transactions, LeaveProgressInMemoryUntilSomethingElseChanges) {
  Volume volume = volume_called("v", "v");
  volume.clone = Clone{record::CloneSpec{}};
  must(first->catch_up());
  apply(*first, putting(volume));
  const std::uint64_t before = first->health().commits;
  volume.clone.status.set_progress(40);
  apply(*first, [&](const Records& /*records*/, Changes& changes) {
    changes.put(volume);
    changes.is_progress = true;
  });
  must(second->catch_up());
  EXPECT_EQ(first->health().commits, before);
  EXPECT_EQ(first->view()->volumes.at("v")->clone.status.progress(), 40);
  EXPECT_EQ(second->view()->volumes.at("v")->clone.status.progress(), 0);

  apply(*first, [](const Records& records, Changes& changes) {
    changes.put(*records.volumes.at("v")).status.set_size(4096);
  });
  must(second->catch_up());
  EXPECT_EQ(second->view()->volumes.at("v")->clone.status.progress(), 40);
}

}  // namespace
}  // namespace drover
