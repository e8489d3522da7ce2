// What backups and sweeps make of damaged chunks, of rivals, and of files that are not theirs.
#include <filesystem>
#include <fstream>

#include "engine/backup/backup_reader.h"
#include "engine/backup/backup_writer.h"
#include "engine/backup/removal.h"
#include "engine/backup/verification.h"
#include "tests/support/replica_rig.h"
#include "tests/support/rng.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

// A folder that lets a test act just before each write.
class WatchedStore final : public ObjectStore {
 public:
  explicit WatchedStore(const std::string& path) : real_{open_folder_store({.path = path})} {}

  std::string url_of(const std::string& key) const override { return real_->url_of(key); }
  Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) override {
    TRY(before_write(key));
    return real_->put(key, content, stop);
  }
  Result<void> create(const std::string& key, Bytes content, const std::stop_token& stop) override {
    TRY(before_write(key));
    return real_->create(key, content, stop);
  }
  Result<std::string> get(const std::string& key, std::uint64_t limit, const std::stop_token& stop) override {
    chunks_read += key.starts_with("chunks/") ? 1 : 0;
    return real_->get(key, limit, stop);
  }
  Result<void> remove(const std::string& key, const std::stop_token& stop) override {
    return real_->remove(key, stop);
  }
  Result<void> list(const std::string& folder, const ObjectVisitor& visit,
                    const std::stop_token& stop) override {
    return real_->list(folder, visit, stop);
  }

  std::function<Result<void>(const std::string& key)> before_write = [](const std::string&) {
    return Result<void>{};
  };
  std::atomic<int> chunks_read = 0;

 private:
  const std::unique_ptr<ObjectStore> real_;
};

class DamagedTarget : public testing::Test {
 protected:
  DamagedTarget() {
    must(Repository::prepare({.path = folder / "target"}, {}));
    rig.write(0, content);
    first = must(back_up("first", ""));
  }

  std::unique_ptr<Source> snapshot() {
    const std::string name = random_name("snapshot");
    must(rig.snapshot(name));
    return must(rig->reader.open_snapshot(name, Backing::kTakeIn));
  }

  Result<Manifest> back_up(const std::string& name, const std::string& earlier) {
    const BackupPlan plan{.manifest = {.name = {"db", name}, .id = "id-" + name},
                          .earlier = earlier,
                          .lease_holder = "replica"};
    return write_backup(repository, *snapshot(), plan, [this](const BackupTally& now) { tally = now; }, {});
  }

  void expect_restores(const Manifest& manifest) {
    EXPECT_TRUE(content_of(*make_backup_source({repository, std::make_shared<Manifest>(manifest)}, {}, {})) ==
                content);
  }

  DamageTally verify(std::uint64_t checked_before = 0) {
    return must(verify_backup(repository, first, checked_before, [](const DamageTally&) {}, {}));
  }

  std::string path_of(std::size_t chunk) const {
    return store->url_of(key_of_chunk("db", first.chunks.at(chunk).name));
  }
  void flip(std::size_t chunk) const {
    std::fstream file{path_of(chunk)};
    const int byte = file.seekg(999).get();
    file.seekp(999).put(static_cast<char>(byte ^ 1));
  }
  Result<std::uint64_t> read(std::size_t chunk) const {
    std::string into(kMiB, 0);
    return repository.read_chunk("db", first.chunks.at(chunk).name, mutable_bytes_of(into), {});
  }
  std::size_t marks() const { return must(repository.list_damaged("db", {})).size(); }

  ScratchFolder folder;
  std::shared_ptr<WatchedStore> store = std::make_shared<WatchedStore>(folder / "target");
  Repository repository{store};
  // The last chunk is short.
  std::string content = Rng{1}.bytes(3 * kMiB + 1536);
  ReplicaRig rig{content.size()};
  BackupTally tally;
  Manifest first;
};

TEST_F(DamagedTarget, AChunkOfTheWrongSizeIsUploadedAgainAndNoneIsDownloaded) {
  for (const char* earlier : {"first", ""}) {
    stdfs::resize_file(path_of(0), 0);
    stdfs::resize_file(path_of(2), stdfs::file_size(path_of(2)) - 1);
    const int read_before = store->chunks_read;
    const Manifest next = must(back_up(random_name("next"), earlier));
    EXPECT_EQ(store->chunks_read, read_before);
    EXPECT_EQ(tally.uploaded_bytes, first.chunks[0].stored_bytes + first.chunks[2].stored_bytes);
    expect_restores(next);
  }
}

TEST_F(DamagedTarget, AChunkThatAReadHasFoundCorruptIsUploadedAgain) {
  for (const char* earlier : {"first", ""}) {
    flip(1);
    EXPECT_TRUE(fails_with(read(1), "is corrupt"));
    EXPECT_TRUE(fails_with(repository.check_chunks_exist(first, {}), "is corrupt"));
    expect_restores(must(back_up(random_name("next"), earlier)));
    EXPECT_EQ(tally.uploaded_bytes, first.chunks[1].stored_bytes);
    EXPECT_EQ(marks(), 0);
  }
}

TEST_F(DamagedTarget, ChunksWithoutARecordedSizeAreReadBackOnce) {
  for (ChunkEntry& chunk : first.chunks) chunk.stored_bytes = 0;
  must(repository.write_manifest(first, {}));
  flip(1);
  must(back_up("second", "first"));
  EXPECT_EQ(store->chunks_read, 4);
  const Manifest third = must(back_up("third", "second"));
  EXPECT_EQ(store->chunks_read, 4);
  expect_restores(third);
}

TEST_F(DamagedTarget, DamageThatIsFoundDuringABackupIsHealedBeforeItsManifest) {
  flip(1);
  content.replace(0, 5, "newer");
  rig.write(0, "newer");
  store->before_write = [this](const std::string& key) {
    if (key.starts_with("chunks/") && store->url_of(key) != path_of(1)) std::ignore = read(1);
    return Result<void>{};
  };
  expect_restores(must(back_up("second", "first")));
}

TEST_F(DamagedTarget, AStaleMarkHoldsNothingUp) {
  must(repository.mark_damaged("db", first.chunks[0].name, cancelled(), {}));
  must(repository.check_chunks_exist(first, {}));
  EXPECT_EQ(verify().damaged, 0);
  EXPECT_EQ(marks(), 0);
}

TEST_F(DamagedTarget, OneThatCannotBeWrittenStillGivesItsChunksAndNamesTheDamage) {
  flip(1);
  store->before_write = [](const std::string&) { return fail(ErrorCode::kDenied, "read-only"); };
  EXPECT_TRUE(fails_with(read(1), "is corrupt"));
  must(read(0));
  const DamageTally found = verify();
  EXPECT_EQ(std::tuple(found.checked, found.damaged, found.marking_error), std::tuple(4, 1, "read-only"));
}

TEST_F(DamagedTarget, HealingTakesOnlyWhatTheSourceStillHas) {
  flip(0);
  stdfs::remove(path_of(1));
  stdfs::resize_file(path_of(3), 10);
  EXPECT_EQ(verify().damaged, 3);
  const auto heal = [this] {
    return must(heal_backup(repository, first, *snapshot(), [](const DamageTally&) {}, {}));
  };
  rig.write(0, "newer");
  const DamageTally healed = heal();
  EXPECT_EQ(std::pair(healed.damaged, healed.healed), std::pair(3UL, 2UL));
  EXPECT_THAT(healed.first_damage, testing::HasSubstr(path_of(0)));
  rig.write(0, content.substr(0, 5));
  EXPECT_EQ(heal().healed, 1);
  expect_restores(first);
}

TEST_F(DamagedTarget, AVerificationResumes) {
  EXPECT_EQ(verify(3).checked, 4);
  EXPECT_EQ(store->chunks_read, 1);
}

TEST_F(DamagedTarget, TheLoserOfARaceForANameLeavesTheWinnersManifest) {
  store->before_write = [this](const std::string& key) {
    Manifest rival = first;
    rival.name.backup = "second";
    if (key.starts_with("backups/")) std::ofstream{store->url_of(key)} << encode_manifest(rival);
    return Result<void>{};
  };
  EXPECT_TRUE(fails_with(back_up("second", "first"), "already holds another backup"));
  EXPECT_EQ(must(repository.read_manifest({"db", "second"}, {})).id, first.id);
}

TEST_F(DamagedTarget, OnlyAFileThatIsOrWasAManifestHoldsUpASweep) {
  const auto sweep = [this](const KnownBackups& known) {
    return sweep_after(repository, {"db", "first"}, first.id, "manager", {}, {}, known);
  };
  const std::string other = store->url_of("backups/db/other.json");
  for (const std::string& damaged :
       {std::string{}, std::string(99, 0), encode_manifest(first).substr(0, 30)}) {
    std::ofstream{other} << damaged;
    EXPECT_TRUE(fails_with(sweep({}), "other.json is damaged"));
  }
  std::ofstream{other} << encode_manifest(first);
  must(sweep({}));
  std::ofstream{other} << "notes";
  EXPECT_TRUE(fails_with(sweep({"other"}), "other.json is damaged"));
  flip(0);
  EXPECT_EQ(verify().damaged, 1);
  must(sweep({}));
  must(retire_backup(repository, {"db", "other"}, "id-other", {}));
  EXPECT_TRUE(must(repository.list_chunks("db", {})).names.empty() && marks() == 0 && stdfs::exists(other));
}

}  // namespace
}  // namespace drover
