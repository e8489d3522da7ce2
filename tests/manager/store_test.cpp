// The contract that every Store keeps, and what is built on it.

#include <fstream>
#include <future>

#include "manager/model/cluster_state.h"
#include "manager/store/sqlite_store.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

// Opens the store that belongs to a folder: empty the first time, and as it was left after that.
using Opener = Result<std::unique_ptr<Store>> (*)(const ScratchFolder&);

Result<std::unique_ptr<Store>> open_sqlite(const ScratchFolder& folder) {
  return open_sqlite_store(folder / "store.db");
}

class StoreContract : public testing::TestWithParam<Opener> {
 protected:
  Revision put(const std::string& key, std::optional<std::string> value) {
    return must(store->commit({.writes = {{key, std::move(value)}}}));
  }
  void reopen() {
    store.reset();
    store = must(GetParam()(folder));
  }

  ScratchFolder folder;
  std::unique_ptr<Store> store = must(GetParam()(folder));
};

INSTANTIATE_TEST_SUITE_P(Each, StoreContract, testing::Values(open_sqlite),
                         [](const auto& /*info*/) { return "Sqlite"; });

TEST_P(StoreContract, ListsByPrefixInOrderWithVersions) {
  const Revision second = put("a/2", "zwei, \"'; --");
  const Revision first = put("a/1", "");
  put("a%", "no pattern");
  const Revision last = put("b", "ü");
  EXPECT_LT(second, first);
  const Listing listing = must(store->list("a/"));
  EXPECT_THAT(listing.records, ElementsAre(Record{"a/1", "", first}, Record{"a/2", "zwei, \"'; --", second}));
  EXPECT_EQ(listing.revision, last);
  EXPECT_THAT(must(store->list("A")).records, IsEmpty());
  EXPECT_EQ(must(store->list("a%")).records.size(), 1);
}

TEST_P(StoreContract, ATransactionHappensWhollyOrNotAtAll) {
  const Revision version = put("a", "1");
  for (const auto& conditions : std::vector<std::map<std::string, Revision>>{
           {{"a", kAbsent}}, {{"a", version + 1}}, {{"a", version}, {"b", version}}}) {
    const auto refused = store->commit({conditions, {{"a", std::nullopt}, {"b", "2"}}});
    ASSERT_FALSE(refused);
    EXPECT_EQ(refused.error().code(), ErrorCode::kRefused);
  }
  EXPECT_THAT(must(store->list("")).records, ElementsAre(Record{"a", "1", version}));
  const Revision next =
      must(store->commit({{{"a", version}, {"b", kAbsent}}, {{"a", std::nullopt}, {"b", "2"}}}));
  EXPECT_THAT(must(store->list("")).records, ElementsAre(Record{"b", "2", next}));
}

TEST_P(StoreContract, AVersionIsNeverUsedTwiceAndRecordsSurviveReopening) {
  const Revision kept = put("kept", "1");
  put("a", "1");
  const Revision deleted = put("a", std::nullopt);
  reopen();
  EXPECT_THAT(must(store->list("")).records, ElementsAre(Record{"kept", "1", kept}));
  EXPECT_GT(put("a", "1"), deleted);
}

TEST_P(StoreContract, RacingIncrementsLoseNothing) {
  put("count", "0");
  const auto add_ten = [this] {
    for (int added = 0; added < 10;) {
      const Record count = must(store->list("count")).records.at(0);
      added += store->commit(
                   {{{"count", count.version}}, {{"count", std::to_string(std::stoi(*count.value) + 1)}}})
                   ? 1
                   : 0;
    }
  };
  for (std::array<std::jthread, 4> racers; std::jthread & racer : racers) racer = std::jthread{add_ten};
  EXPECT_EQ(must(store->list("count")).records.at(0).value, "40");
}

TEST_P(StoreContract, AWatchGivesPastAndFutureChangesInOrder) {
  const Revision start = put("a/0", "before");
  const Revision written = put("a/1", "x");
  put("b", "elsewhere");
  const Revision deleted = put("a/1", std::nullopt);
  EXPECT_THAT(must(store->watch("a/", start, {})).records,
              ElementsAre(Record{"a/1", "x", written}, Record{"a/1", std::nullopt, deleted}));

  auto watching = std::async(std::launch::async, [&] { return must(store->watch("a/", deleted, {})); });
  put("b", "elsewhere again");
  const Revision both = must(store->commit({.writes = {{"a/2", "y"}, {"a/3", "z"}}}));
  EXPECT_THAT(watching.get().records, ElementsAre(Record{"a/2", "y", both}, Record{"a/3", "z", both}));
}

TEST_P(StoreContract, AWatchEndsOnAStop) {
  const std::stop_source stop;
  auto watching = std::async(std::launch::async,
                             [&, now = put("a", "1")] { return store->watch("", now, stop.get_token()); });
  stop.request_stop();
  EXPECT_TRUE(fails_with(watching.get(), "cancelled"));
}

TEST_P(StoreContract, AWatchFromLongAgoMissesNothingOrSaysSo) {
  const Revision start = put("a", "0");
  for (int count = 1; count <= 600; ++count)
    must(store->commit({.writes = {{"a", std::to_string(count)}}, .may_be_lost = true}));
  for (int round = 0; round < 2; ++round, reopen()) {
    const Result<Listing> changes = store->watch("", start, {});
    EXPECT_TRUE(changes ? changes->records.at(0).value == "1"
                        : changes.error().code() == ErrorCode::kNotFound);
  }
}

Result<ClusterState::View> add_node(ClusterState& state) {
  return state.update([](const Records& records, Changes& changes) -> Result<void> {
    v1::Node node;
    node.set_name(std::to_string(records.nodes.size()));
    changes.put(node);
    return {};
  });
}

TEST_P(StoreContract, TwoStatesOnOneStoreTakeTurnsAndSeeEachOther) {
  const auto first = must(ClusterState::open(*store));
  const auto second = must(ClusterState::open(*store));
  for (int round = 0; round < 10; ++round) must(add_node(round % 2 == 0 ? *first : *second));
  EXPECT_EQ(second->view()->nodes.size(), 10);
  for (auto view = first->view(); view->nodes.size() < 10;)
    view = first->await_change(*view, Clock::time_point::max(), {});
}

TEST_P(StoreContract, RecordsOfANewerFormatOrWithDamageAreRefusedAndLeftAlone) {
  put("volumes/x", R"({"name": "x", "addedLater": 1})");
  EXPECT_TRUE(fails_with(ClusterState::open(*store), "the record volumes/x is damaged"));
  put("format", "2");
  EXPECT_TRUE(fails_with(ClusterState::open(*store), "needs a newer Drover"));
  EXPECT_EQ(must(store->list("")).records.size(), 2);
}

TEST(SqliteStore, RefusesASecondOpenerAndAFileOfAnotherKind) {
  const ScratchFolder folder;
  for (int round = 0; round < 2; ++round) {
    const auto first = must(open_sqlite(folder));
    EXPECT_TRUE(fails_with(open_sqlite(folder), "another process has it open"));
  }
  std::ofstream{folder / "notes.txt"} << std::string(1000, 'x');
  EXPECT_TRUE(fails_with(open_sqlite_store(folder / "notes.txt"), "not a database"));
  EXPECT_EQ(std::filesystem::file_size(folder / "notes.txt"), 1000);
}

}  // namespace
}  // namespace drover
