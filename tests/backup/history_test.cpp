// Backups of a real replica, deleted in any order, with the store failing for good at any call.
#include <set>

#include "engine/backup/backup_reader.h"
#include "engine/backup/backup_writer.h"
#include "engine/backup/removal.h"
#include "tests/support/replica_rig.h"
#include "tests/support/rng.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

// As if its process died after some calls. The last one may or may not have taken effect.
class DyingStore final : public ObjectStore {
 public:
  explicit DyingStore(const std::string& path) : real_{open_folder_store({.path = path})} {}

  std::string url_of(const std::string& key) const override { return real_->url_of(key); }
  Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) override {
    if (calls_left % 2 == 0) TRY(survive());
    if (key.starts_with("chunks/")) chunks_put_again += real_->get(key, kGiB, {}) ? 1 : 0;
    TRY(real_->put(key, content, stop));
    return survive();
  }
  Result<std::string> get(const std::string& key, std::uint64_t limit, const std::stop_token& stop) override {
    TRY(survive());
    return real_->get(key, limit, stop);
  }
  Result<void> remove(const std::string& key, const std::stop_token& stop) override {
    TRY(survive());
    return real_->remove(key, stop);
  }
  Result<void> list(const std::string& folder, const std::function<void(const ObjectInfo&)>& visit,
                    const std::stop_token& stop) override {
    TRY(survive());
    return real_->list(folder, visit, stop);
  }

  std::atomic<int> calls_left = INT_MAX;
  std::atomic<int> chunks_put_again = 0;

 private:
  Result<void> survive() { return calls_left-- > 0 ? Result<void>{} : fail(ErrorCode::kUnavailable, "dead"); }

  const std::unique_ptr<ObjectStore> real_;
};

class History {
 public:
  explicit History(std::uint64_t seed) : rng_{seed} {
    must(Repository::prepare({.path = folder_ / "target"}, {}));
  }

  void take_step() {
    const std::uint64_t roll = rng_.below(10);
    if (roll < 5) return scribble();
    if (roll < 8 || backups_.empty()) return back_up();
    const std::string name = rng_.pick(backups_).first;
    backups_.erase(name);
    despite_a_death([&] { return sweep_after(repository_, {"db", name}, "id-" + name, "manager", {}, {}); });
    std::set<ChunkName> needed;
    for (const auto& [other, content] : backups_) {
      for (const ChunkEntry& chunk : must(repository_.read_manifest({"db", other}, {})).chunks)
        needed.insert(chunk.name);
    }
    EXPECT_TRUE(std::ranges::equal(must(repository_.list_chunks("db", {})).names, needed));
  }

  int chunks_put_again() const { return store_->chunks_put_again; }

 private:
  static constexpr std::uint64_t kSize = 4 * kMiB + 1536;

  void scribble() {
    const Range range = rng_.range(kSize, rng_.one_in(3) ? 2 * kMiB : 9000, rng_.one_in(2) ? 1 : kBlockBytes);
    const std::string data = rng_.one_in(3) ? std::string(range.length(), '\0') : rng_.bytes(range.length());
    rng_.one_in(2) && is_all_zero(bytes_of(data)) ? must(rig_->io.write_zeros(range))
                                                  : rig_.write(range.begin, data);
    head_.replace(range.begin, data.size(), data);
  }

  void back_up() {
    const std::string name = "b" + std::to_string(++made_);
    must(rig_.snapshot(name));
    const BackupPlan plan{.manifest = {.name = {"db", name}, .id = "id-" + name},
                          .earlier = backups_.empty() ? "" : rng_.pick(backups_).first,
                          .lease_holder = "replica"};
    backups_[name] = head_;
    despite_a_death([&]() -> Result<void> {
      TRY(write_backup(repository_, *must(rig_->reader.open_snapshot(name, Backing::kTakeIn)), plan,
                       [](auto&) {}, {}));
      return {};
    });
    must(rig_->snapshots.remove(name));
    must(purge_replica(rig_->layers, {}));
  }

  void despite_a_death(const std::function<Result<void>()>& work) {
    store_->calls_left = static_cast<int>(rng_.below(20));
    std::ignore = work();
    store_->calls_left = INT_MAX;
    check_what_is_listed();
    must(work());
    EXPECT_EQ(check_what_is_listed(), backups_.size());
  }

  // Whatever has a manifest restores, also one that is being made or deleted.
  std::size_t check_what_is_listed() {
    const auto listed = must(repository_.list_manifests("", {}));
    for (const auto& [name, version] : listed) {
      const StoredBackup backup{repository_,
                                std::make_shared<Manifest>(must(repository_.read_manifest(name, {})))};
      const std::string content = content_of(*make_backup_source(backup, {}, {}));
      if (!backups_.contains(name.backup)) continue;
      EXPECT_TRUE(content == backups_.at(name.backup)) << name.text();
      const Range range = rng_.range(kSize, 2 * kMiB, 1);
      std::string part(range.length(), 'x');
      must(backup.read({&range, 1}, mutable_bytes_of(part), {}));
      EXPECT_TRUE(part == content.substr(range.begin, range.length()));
    }
    return listed.size();
  }

  Rng rng_;
  ScratchFolder folder_;
  std::shared_ptr<DyingStore> store_ = std::make_shared<DyingStore>(folder_ / "target");
  Repository repository_{store_};
  ReplicaRig rig_{kSize};
  std::string head_ = std::string(kSize, '\0');
  std::map<std::string, std::string> backups_;
  int made_ = 0;
};

TEST(BackupHistory, WhatIsListedRestoresAndNothingElseStays) {
  for (std::uint64_t seed = 0; seed < 12; ++seed) {
    SCOPED_TRACE(seed);
    History history{seed};
    for (int step = 0; step < 25; ++step) history.take_step();
    EXPECT_EQ(history.chunks_put_again(), 0);
  }
}

}  // namespace
}  // namespace drover
