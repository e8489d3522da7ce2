// Each change to a replica, with a fault at every one of its disk calls in turn.
#include "engine/replica/metadata_check.h"
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 32 * kBlockBytes;
// A power cut at one call has many outcomes.
constexpr std::uint64_t kCutsPerCall = 6;

using Operation = std::function<Result<void>(ReplicaRig&)>;

std::unique_ptr<ReplicaRig> replica_with_history(std::uint64_t seed, std::uint32_t format = kNewestFormat) {
  auto rig = std::make_unique<ReplicaRig>(kSize, seed, "", format);
  Rng rng{7};
  for (const char* name : {"first", "second", "third", ""}) {
    for (int write = 0; write < 4; ++write) {
      const Range range = rng.range(kSize, 6 * kBlockBytes, 512);
      rig->write(range.begin, rng.bytes(range.length()));
    }
    must((*rig)->io.write_zeros(rng.range(kSize, 3 * kBlockBytes, kBlockBytes)));
    must(*name != '\0' ? rig->snapshot(name) : (*rig)->io.flush());
  }
  return rig;
}

// What users can read once the replica is back. An unfinished clone must serve nothing until it is given up.
TreeContent recovered_content(ReplicaRig& rig) {
  if (!rig->catalog().check_complete()) {
    std::array<std::byte, 1> byte{};
    EXPECT_TRUE(fails_with(rig->io.read(0, byte), "incomplete"));
    must(rig->clone.abandon());
  }
  return tree_content_of(*rig.replica);
}

void expect_no_stray_layers(ReplicaRig& rig) {
  const Catalog catalog = rig->catalog();
  for (const std::string& name : must(rig.disk.list(ReplicaRig::kPath))) {
    if (const std::size_t suffix = name.find(".img"); suffix != std::string::npos) {
      EXPECT_TRUE(catalog.layers.contains(name.substr(0, suffix + 4)) && !split_staged_name(name)) << name;
    }
  }
}

struct Outcomes {
  TreeContent before;
  TreeContent after;

  Outcomes(const Operation& operation, std::uint32_t format) {
    const auto rig = replica_with_history(0, format);
    before = tree_content_of(*rig->replica);
    must(operation(*rig));
    after = tree_content_of(*rig->replica);
  }

  void check(ReplicaRig& rig, const Operation& operation, bool succeeded) const {
    TreeContent seen = recovered_content(rig);
    expect_no_stray_layers(rig);
    if (!succeeded && seen == before) {
      must(operation(rig));
      seen = tree_content_of(*rig.replica);
    }
    ASSERT_TRUE(seen == after);
  }
};

void check_crash_at_every_call(const Operation& operation, std::uint32_t format) {
  const Outcomes outcomes{operation, format};
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    const auto rig = replica_with_history(turn, format);
    rig->disk.die_after(turn / kCutsPerCall);
    const bool succeeded = static_cast<bool>(operation(*rig));
    const bool struck = rig->disk.fault_has_struck();
    // A kill leaves unsynced changes for the next process to see, and for a later power cut to undo.
    if (turn % kCutsPerCall == 0) rig->restart(Crash::kKill);
    rig->restart(Crash::kPowerCut);
    ASSERT_NO_FATAL_FAILURE(outcomes.check(*rig, operation, succeeded));
    if (!struck) return;
  }
}

void check_error_at_every_call(const Operation& operation, std::uint32_t format) {
  const Outcomes outcomes{operation, format};
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    const auto rig = replica_with_history(turn, format);
    rig->disk.fail_after(turn / 2, turn % 2 == 0 ? ENOSPC : EIO);
    const bool succeeded = static_cast<bool>(operation(*rig));
    if (!rig->disk.fault_has_struck()) return;
    // If the replica goes on serving, what it flushes must last.
    std::string first(kBlockBytes, '\0');
    const bool serves = rig->replica && (*rig)->io.read(0, mutable_bytes_of(first)) &&
                        (*rig)->io.write(0, bytes_of(std::string(kBlockBytes, '!'))) && (*rig)->io.flush();
    rig->restart(Crash::kPowerCut);
    if (serves) {
      ASSERT_EQ(content_of(*rig->replica).substr(0, kBlockBytes), std::string(kBlockBytes, '!'));
      rig->write(0, first);
    }
    ASSERT_NO_FATAL_FAILURE(outcomes.check(*rig, operation, succeeded));
  }
}

struct Change {
  const char* name;
  Operation operation;
};

// NOLINTNEXTLINE(readability-identifier-naming): GoogleTest looks for this name.
void PrintTo(const Change& change, std::ostream* out) { *out << change.name; }

Result<void> clone_from_another(ReplicaRig& rig) {
  const auto source = replica_with_history(0);
  return rig.clone(*must((*source)->reader.open_snapshot("second", Backing::kTakeIn)), "copy");
}

TEST(LonghornsDirectory, MigratesToFormat2WithAPowerCutAtAnyCall) {
  const std::string below(2 * kBlockBytes, 's');
  const std::string above = std::string(kBlockBytes, 'h') + std::string(kBlockBytes, '\0');
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    SimulatedDisk disk{turn};
    must(disk.make_directory("/replica"));
    must(disk.sync_directory("/"));
    for (const auto& [name, text] :
         std::map<std::string, std::string>{{"volume.meta", R"({"Size":8192,"Head":"volume-head-001.img"})"},
                                            {"volume-snap-a.img.meta", R"({"Parent":""})"},
                                            {"volume-snap-a.img", below},
                                            {"volume-head-001.img.meta", R"({"Parent":"volume-snap-a.img"})"},
                                            {"volume-head-001.img", above}})
      put_file(disk, ReplicaRig::path_of(name), text);
    must(disk.sync_directory("/replica"));
    const auto migrate = [&disk]() -> Result<std::string> {
      const auto replica = TRY(Replica::open(disk, "/replica", {}));
      TRY(upgrade_replica(replica->layers));
      TRY(complete_head_sums(replica->io, {}));
      std::string content(2 * kBlockBytes, '?');
      TRY(replica->io.read(0, mutable_bytes_of(content)));
      return content;
    };
    disk.die_after(turn / kCutsPerCall);
    std::ignore = migrate();
    const bool struck = disk.fault_has_struck();
    disk.crash(Crash::kPowerCut);
    ASSERT_EQ(must(migrate()), std::string(kBlockBytes, 'h') + std::string(kBlockBytes, 's'));
    if (!struck) break;
  }
}

struct EveryDiskCall : testing::TestWithParam<Change> {};

TEST_P(EveryDiskCall, MayBeTheLastBeforeAPowerCut) {
  for (const std::uint32_t format : {kFirstFormat, kNewestFormat})
    check_crash_at_every_call(GetParam().operation, format);
}
TEST_P(EveryDiskCall, MayFail) {
  for (const std::uint32_t format : {kFirstFormat, kNewestFormat})
    check_error_at_every_call(GetParam().operation, format);
}

INSTANTIATE_TEST_SUITE_P(
    Of, EveryDiskCall,
    testing::Values(Change{"snapshot", [](ReplicaRig& rig) { return rig.snapshot("fourth"); }},
                    Change{"revert", [](ReplicaRig& rig) { return rig->snapshots.revert("first"); }},
                    Change{"clone", clone_from_another},
                    Change{"expand",
                           [](ReplicaRig& rig) { return expand_replica(rig->layers, 2 * kSize + 512); }},
                    Change{"remove", [](ReplicaRig& rig) { return rig->snapshots.remove("second"); }},
                    Change{"upgrade",
                           [](ReplicaRig& rig) -> Result<void> {
                             TRY(upgrade_replica(rig->layers));
                             return complete_head_sums(rig->io, {});
                           }},
                    Change{"refresh",
                           [](ReplicaRig& rig) -> Result<void> {
                             TRY(refresh_metadata(rig->layers));
                             return {};
                           }},
                    Change{"close", [](ReplicaRig& rig) -> Result<void> {
                             TRY(rig->close());
                             rig.replica.reset();
                             rig.replica = TRY(Replica::open(rig.disk, ReplicaRig::kPath, {}));
                             return {};
                           }}));

// Merges go both ways, the head's parent is pruned, and a leaf is deleted.
std::unique_ptr<ReplicaRig> replica_to_purge(std::uint64_t seed) {
  auto rig = replica_with_history(seed);
  must(rig->snapshot("leaf"));
  must((*rig)->snapshots.revert("third"));
  must(expand_replica((*rig)->layers, 2 * kSize));
  rig->write(kSize - 700, Rng{1}.bytes(kSize));
  must(rig->snapshot("large"));
  rig->write(100, "small");
  must(rig->snapshot("small"));
  rig->write(kBlockBytes, Rng{2}.bytes(4 * kBlockBytes));
  must(rig->snapshot("parent"));
  rig->write(2 * kBlockBytes, "head");
  must((*rig)->io.flush());
  for (const char* name : {"first", "third", "leaf", "large", "parent"}) must((*rig)->snapshots.remove(name));
  return rig;
}

TEST(Purging, LosesNothingToAFaultAtAnyCallAndCanBeRunAgain) {
  const TreeContent expected = tree_content_of(*replica_to_purge(0)->replica);
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    const auto rig = replica_to_purge(turn);
    const std::array faults{0, 0, EIO, ENOSPC};
    rig->disk.fail_after(turn / faults.size(), faults[turn % faults.size()]);
    std::ignore = purge_replica((*rig)->layers, {});
    if (!rig->disk.fault_has_struck()) return;
    // Whatever is still allowed after the fault must be safe.
    if (turn % faults.size() == 0) rig->restart(Crash::kKill);
    if (turn % faults.size() != 1) std::ignore = purge_replica((*rig)->layers, {});
    if (std::string seen(2 * kSize, '?'); (*rig)->io.read(0, mutable_bytes_of(seen))) {
      ASSERT_TRUE(same_bytes(seen, expected.at(kHeadName)));
    }
    rig->restart(Crash::kPowerCut);
    ASSERT_TRUE(tree_content_of(*rig->replica) == expected);
    must(purge_replica((*rig)->layers, {}));
    ASSERT_TRUE(tree_content_of(*rig->replica) == expected);
    ASSERT_EQ((*rig)->catalog().layers.size(), 4U);
    expect_no_stray_layers(*rig);
  }
}

TEST(Creation, CanBeRunAgainAfterAPowerCutAtAnyCall) {
  for (std::uint64_t turn = 0;; ++turn) {
    SimulatedDisk disk{turn};
    disk.die_after(turn / kCutsPerCall);
    const bool created = static_cast<bool>(Replica::open(disk, "/pool/replica", {kSize}));
    disk.crash(Crash::kPowerCut);
    const auto replica = must(Replica::open(disk, "/pool/replica", {created ? 0 : kSize}));
    ASSERT_TRUE(same_bytes(content_of(*replica), std::string(kSize, '\0'))) << turn;
    if (created) return;
  }
}

}  // namespace
}  // namespace drover
