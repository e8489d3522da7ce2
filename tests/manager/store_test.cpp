// The contract that every Store keeps, and what is built on it.

#include <csignal>
#include <fstream>
#include <future>

#include "engine/process/subprocess.h"
#include "manager/state/cluster_state.h"
#include "manager/state/store_move.h"
#include "manager/store/open_store.h"
#include "manager/store/sqlite_store.h"
#include "sparse/base/hash.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

// Opens the store that belongs to a folder: empty the first time, and as it was left after that.
using Opener = Result<std::unique_ptr<Store>> (*)(const ScratchFolder&);

Result<std::unique_ptr<Store>> open_sqlite(const ScratchFolder& folder) {
  return open_store("sqlite:" + folder / "store.db", "");
}

// tests/e2e/test_etcd.py starts a cluster, and sets these and etcdctl's variables.
std::string variable(const std::string& suffix) {
  const char* value = std::getenv(("DROVER_TEST_ETCD" + suffix).c_str());
  return value == nullptr ? "" : value;
}

Result<std::unique_ptr<Store>> open_etcd(const ScratchFolder& folder) {
  return open_store(fmt::format("{}/{:x}", variable(""), checksum64(bytes_of(folder / ""))),
                    variable("_TLS"));
}

std::vector<Opener> etcd_if_any() {
  return variable("").empty() ? std::vector<Opener>{} : std::vector<Opener>{open_etcd};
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

class SharedStore : public StoreContract {};

const auto kNameless = [](const auto& /*info*/) { return "Store"; };
INSTANTIATE_TEST_SUITE_P(Sqlite, StoreContract, testing::Values(open_sqlite), kNameless);
INSTANTIATE_TEST_SUITE_P(Etcd, StoreContract, testing::ValuesIn(etcd_if_any()), kNameless);
INSTANTIATE_TEST_SUITE_P(Etcd, SharedStore, testing::ValuesIn(etcd_if_any()), kNameless);
GTEST_ALLOW_UNINSTANTIATED_PARAMETERIZED_TEST(SharedStore);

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
  for (int count = 1; count <= 600; ++count) must(store->commit({.writes = {{"a", std::to_string(count)}}}));
  for (int round = 0; round < 2; ++round, reopen()) {
    const Result<Listing> changes = store->watch("", start, {});
    EXPECT_TRUE(changes ? changes->records.at(0).value == "1"
                        : changes.error().code() == ErrorCode::kNotFound);
  }
}

Result<ClusterState::View> add_node(ClusterState& state) {
  return state.update([](const Records& records, Changes& changes) -> Result<void> {
    record::Node node;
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
  put("format", std::to_string(kClusterVersion + 1));
  EXPECT_TRUE(fails_with(ClusterState::open(*store), "needs a newer Drover"));
  EXPECT_EQ(must(store->list("")).records.size(), 2);
}

TEST_P(StoreContract, TakesAllOfAnothersRecordsAndListsThemPastAPage) {
  const ScratchFolder elsewhere;
  const auto source = must(open_sqlite(elsewhere));
  Transaction everything{.writes = {{kFormatKey, std::to_string(kClusterVersion)}}};
  for (int index = 0; index < 1200; ++index)
    everything.writes[fmt::format("a/{}", index)] = std::string(index < 10 ? 600'000 : 10, 'x');
  must(source->commit(everything));
  put("a/stale", "of a move that broke off");
  put(kFormatKey, "arriving token");
  EXPECT_TRUE(fails_with(ClusterState::open(*store), "has not finished"));
  EXPECT_EQ(must(move_records(*source, *store)), 1200);
  std::map<std::string, std::optional<std::string>> found;
  for (const Record& record : must(store->list("")).records)
    EXPECT_TRUE(found.emplace(record.key, record.value).second);
  EXPECT_TRUE(found == everything.writes);
  EXPECT_TRUE(fails_with(ClusterState::open(*source), "have been moved"));
}

TEST_P(SharedStore, RefusesWhatIsPastItsLimitsAndGoesOn) {
  Transaction many;
  for (int index = 0; index < 200; ++index) many.writes[std::to_string(index)] = "";
  EXPECT_TRUE(fails_with(store->commit(many), "too many operations"));
  for (const std::size_t bytes : {1'700'000, 5'000'000})
    EXPECT_EQ(store->commit({.writes = {{"a", std::string(bytes, 'x')}}}).error().code(),
              ErrorCode::kInvalid);
  put("a", std::string(kComfortableTransactionBytes, 'x'));
  EXPECT_EQ(must(store->list("")).records.size(), 1);
}

TEST_P(SharedStore, OneLeadsAtATimeAndADeposedOneWritesNothing) {
  const auto rival = must(GetParam()(folder));
  const auto state = must(ClusterState::open(*store));
  const auto add_setting = [](const Records& records, Changes& changes) -> Result<void> {
    changes.settings.emplace(records.settings).set_clones_per_node(records.settings.clones_per_node() + 1);
    return {};
  };
  const auto first = must(store->lead("first", {}));
  auto waiting = std::async(std::launch::async, [&] { return must(rival->lead("second", {})); });
  must(state->update(add_setting, first.get()));
  EXPECT_EQ(must(store->list(kLeaderKey)).records.at(0).value, "first");
  // As when its lease has run out, and it does not know yet.
  put(kLeaderKey, std::nullopt);
  auto second = waiting.get();
  EXPECT_TRUE(fails_with(state->update(add_setting, first.get()), "no longer leads"));
  EXPECT_TRUE(first->lost().stop_requested());
  EXPECT_EQ(must(state->update(add_setting, second.get()))->settings.clones_per_node(), 7);
  second.reset();
  EXPECT_THAT(must(store->list(kLeaderKey)).records, IsEmpty());
}

TEST_P(SharedStore, AWatchSaysWhenItsPastIsCompacted) {
  const Revision start = put("a", "1");
  const Revision deleted = put("a", std::nullopt);
  must(run_program({"etcdctl", "compact", "--physical", std::to_string(deleted)}, {}));
  EXPECT_EQ(store->watch("", start, {}).error().code(), ErrorCode::kNotFound);
  const auto state = must(ClusterState::open(*store));
  must(add_node(*must(ClusterState::open(*must(GetParam()(folder))))));
  for (auto view = state->view(); view->nodes.empty();)
    view = state->await_change(*view, Clock::time_point::max(), {});
}

// The last, since the member stays dead.
TEST_P(SharedStore, AWatchOutlastsItsMember) {
  const Revision start = put("a", "1");
  const Revision before = put("a", "2");
  EXPECT_EQ(must(store->watch("", start, {})).revision, before);
  auto watching = std::async(std::launch::async, [&] { return must(store->watch("", before, {})); });
  ASSERT_EQ(::kill(std::stoi(variable("_FIRST_PID")), SIGKILL), 0);
  const auto other = must(GetParam()(folder));
  for (int tries = 0; tries < 600 && !other->commit({.writes = {{"a", "3"}}}); ++tries)
    std::this_thread::sleep_for(std::chrono::milliseconds{50});
  EXPECT_EQ(watching.get().records.at(0).value, "3");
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
