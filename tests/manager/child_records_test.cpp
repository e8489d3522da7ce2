// A volume's snapshots, attachments and operations in the store.

#include <random>

#include "manager/state/cluster_state.h"
#include "manager/store/sqlite_store.h"
#include "tests/manager/failing_store.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

Volume with_snapshots(int count) {
  Volume volume{.id = "1"};
  volume.spec.set_name("v");
  // Not in the order of their keys.
  for (int number = count; number > 0; --number)
    volume.snapshots.emplace_back().spec.set_name(fmt::format("s{}", number));
  return volume;
}

class Children : public testing::Test {
 protected:
  void put(const std::optional<Volume>& volume) {
    must(writer->update([&](const Records& /*records*/, Changes& changes) -> Result<void> {
      changes.volumes["1"] = volume;
      return {};
    }));
  }
  // Gives whether there was anything to do.
  bool tidy() {
    if (writer->view()->children.untidy().empty()) return false;
    must(writer->update([](const Records& /*records*/, Changes& changes) -> Result<void> {
      changes.tidied_volumes.insert("1");
      return {};
    }));
    return true;
  }
  std::vector<std::string> keys_since(Revision revision = kAbsent) {
    std::vector<std::string> keys;
    for (const Record& record : must(store.list(std::string{kChildPrefix})).records) {
      if (record.version > revision) keys.push_back(record.key);
    }
    return keys;
  }
  // To a manager that has followed each commit, and to one that starts now.
  void expect_seen(const std::optional<Volume>& volume) {
    must(follower->catch_up());
    for (const ClusterState::View& records : {follower->view(), must(ClusterState::open(store))->view()}) {
      const Volume* found = find_in(records->volumes, "1");
      EXPECT_TRUE(volume ? found != nullptr && *found == *volume : found == nullptr);
      EXPECT_EQ(records->children.untidy().empty(), writer->view()->children.untidy().empty());
    }
  }

  ScratchFolder folder;
  FailingStore store{must(open_sqlite_store(folder / "store.db")), false};
  std::unique_ptr<ClusterState> writer = must(ClusterState::open(store));
  std::unique_ptr<ClusterState> follower = must(ClusterState::open(store));
};

TEST_F(Children, HaveKeysOfTheirOwnAndOnlyTheChangedOnesAreWritten) {
  Volume volume = with_snapshots(2);
  volume.attachments.emplace_back().spec.set_id("user");
  volume.revert = Revert{revert_to("s1", {})};
  record::Replica& replica = *volume.status.add_replicas();
  replica.set_name("r1");
  replica.mutable_rebuild()->set_phase(RebuildPhase::QUEUED);
  put(volume);
  EXPECT_THAT(keys_since(), ElementsAre("children/1/attachments/user", "children/1/operations/rebuild/r1",
                                        "children/1/operations/revert", "children/1/snapshots/s1",
                                        "children/1/snapshots/s2"));
  expect_seen(volume);

  const Revision before = writer->view()->revision;
  volume.snapshots[0].spec.set_deleting(true);
  put(volume);
  EXPECT_THAT(keys_since(before), ElementsAre("children/1/snapshots/s2"));
  expect_seen(volume);
}

TEST_F(Children, ChangeAtomicallyThoughNoTransactionTakesThemAll) {
  Volume volume = with_snapshots(250);
  put(volume);
  do expect_seen(volume);
  while (tidy());
  EXPECT_EQ(keys_since().size(), 250);

  for (Snapshot& each : volume.snapshots) each.status.set_inherited(true);
  put(volume);
  expect_seen(volume);

  put(std::nullopt);
  do expect_seen(std::nullopt);
  while (tidy());
  EXPECT_THAT(keys_since(), IsEmpty());
}

TEST_F(Children, AreAsTheyWereLastPutWhateverWasLeftUntidy) {
  std::mt19937 rng{1};
  for (int step = 0; step < 40; ++step) {
    SCOPED_TRACE(step);
    std::optional<Volume> volume = with_snapshots(static_cast<int>(rng() % 251));
    for (Snapshot& each : volume->snapshots) each.status.set_size(rng() % 2);
    if (rng() % 5 == 0) volume.reset();
    put(volume);
    if (rng() % 2 == 0) tidy();
    expect_seen(volume);
  }
}

TEST_F(Children, ThatAreMissingAreDamage) {
  put(with_snapshots(2));
  follower.reset();
  writer.reset();
  must(store.commit({.writes = {{"children/1/snapshots/s1", std::nullopt}}}));
  EXPECT_TRUE(fails_with(ClusterState::open(store), "volumes/1 is damaged: its child record"));
}

}  // namespace
}  // namespace drover
