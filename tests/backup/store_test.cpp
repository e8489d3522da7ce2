// The contract of an object store, and of the leases in it. tests/e2e/test_backup_s3.py runs it against a
// real gateway, whose URL it puts into DROVER_TEST_S3.
#include <future>
#include <set>

#include "engine/backup/lease.h"
#include "engine/backup/repository.h"
#include "tests/support/expect.h"
#include "tests/support/rng.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

using namespace std::chrono_literals;

class Stores : public testing::TestWithParam<std::string> {
 protected:
  std::unique_ptr<ObjectStore> open() const {
    BackupTarget target =
        must(parse_backup_target(GetParam().empty() ? "file://" + folder / "" : GetParam()));
    target.path += "/" + random_name("case");
    return target.is_folder() ? open_folder_store(target) : must(open_s3_store(target, kStoreTimeout));
  }

  std::map<std::string, ObjectInfo> list(const std::string& under) const {
    std::map<std::string, ObjectInfo> found;
    must(store->list(under,
                     [&](const ObjectInfo& each) { EXPECT_TRUE(found.emplace(each.key, each).second); }, {}));
    return found;
  }

  Result<std::unique_ptr<StoreLease>> lease(LeaseKind kind, const std::string& holder,
                                            LeaseTerms terms) const {
    return StoreLease::take(*store, "db", kind, holder, terms, {});
  }

  ScratchFolder folder;
  std::unique_ptr<ObjectStore> store = open();
};

TEST_P(Stores, GiveBackWhatWasLastPut) {
  for (const std::string& content : {Rng{1}.bytes(3 * kMiB + 1), std::string{}, std::string{"short"}}) {
    const std::map<std::string, ObjectInfo> before = list("a/");
    must(store->put("a/b c+d&é", bytes_of(content), {}));
    EXPECT_TRUE(must(store->get("a/b c+d&é", content.size(), {})) == content);
    const ObjectInfo listed = list("a/").at("a/b c+d&é");
    EXPECT_EQ(listed.size, content.size());
    EXPECT_LT(std::chrono::abs(listed.modified - std::chrono::system_clock::now()), 10min);
    EXPECT_TRUE(before.empty() || before.begin()->second.version != listed.version);
  }
  EXPECT_EQ(store->get("a/b c+d&é", 4, {}).error().code(), ErrorCode::kCorrupt);
}

TEST_P(Stores, CreateAnObjectOnlyOnce) {
  must(store->create("a/once", bytes_of("first"), {}));
  EXPECT_EQ(store->create("a/once", bytes_of("second"), {}).error().code(), ErrorCode::kExists);
  EXPECT_EQ(must(store->get("a/once", 9, {})), "first");
  EXPECT_EQ(list("a/").size(), 1);
}

TEST_P(Stores, NameWhatIsMissingAndRemoveItWithoutComplaint) {
  must(store->put("a/gone", bytes_of("x"), {}));
  for (const char* key : {"a/gone", "never/there"}) {
    must(store->remove(key, {}));
    EXPECT_EQ(store->get(key, 1, {}).error().code(), ErrorCode::kNotFound);
    EXPECT_TRUE(fails_with(store->get(key, 1, {}), store->url_of(key)));
  }
  EXPECT_TRUE(list("a/").empty() && list("never/").empty());
}

TEST_P(Stores, ListEverythingInOneFolderPastAPage) {
  constexpr int kWriters = 8;
  constexpr int kObjects = 1040;
  std::vector<std::future<void>> writers;
  writers.reserve(kWriters);
  for (int first = 0; first < kWriters; ++first) {
    writers.push_back(std::async(std::launch::async, [this, first] {
      for (int index = first; index < kObjects; index += kWriters)
        must(store->put(fmt::format("db/{}/{}+=", index % 7, index), bytes_of("x"), {}));
    }));
  }
  for (std::future<void>& writer : writers) writer.get();
  must(store->put("db2/other", bytes_of("x"), {}));
  EXPECT_EQ(list("db/").size(), kObjects);
}

TEST_P(Stores, KeepSweepsAndBackupsApart) {
  const LeaseTerms hasty{.timeout = 0s};
  auto first = must(lease(LeaseKind::kBackup, "one", hasty));
  auto second = must(lease(LeaseKind::kBackup, "two", hasty));
  first.reset();
  EXPECT_TRUE(fails_with(lease(LeaseKind::kSweep, "three", hasty), "backup-two"));
  second.reset();
  const auto sweep = must(lease(LeaseKind::kSweep, "three", hasty));
  EXPECT_TRUE(fails_with(lease(LeaseKind::kBackup, "one", hasty), "sweep-three"));
  EXPECT_EQ(list("leases/").size(), 1);
}

TEST_P(Stores, StopAHolderBeforeItsLeaseIsTakenForExpired) {
  const auto silent = must(lease(LeaseKind::kBackup, "silent", {.renewal = 1h, .expiry = 2s}));
  must(lease(LeaseKind::kSweep, "next", {.expiry = 2s}));
  EXPECT_TRUE(fails_with(silent->explain(cancelled()), "could not be renewed"));
  wait_for_stop(silent->token());
  EXPECT_TRUE(list("leases/").empty());
}

std::vector<std::string> gateways() {
  const char* url = std::getenv("DROVER_TEST_S3");
  return url == nullptr ? std::vector<std::string>{} : std::vector<std::string>{url};
}

INSTANTIATE_TEST_SUITE_P(Folder, Stores, testing::Values(""));
INSTANTIATE_TEST_SUITE_P(S3, Stores, testing::ValuesIn(gateways()));

}  // namespace
}  // namespace drover
