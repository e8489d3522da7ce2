#include <future>

#include "engine/layer/layer_patch.h"
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

struct Purge : testing::Test {
  ReplicaRig rig{8 * kMiB};
  Rng rng{1};

  void add_layer(const std::string& name, Range range) {
    rig.write(range.begin, rng.bytes(range.length()));
    must(rig.snapshot(name));
  }

  std::vector<std::string> snapshots() const {
    std::vector<std::string> names;
    for (const auto& [layer, entry] : rig->catalog().layers) {
      if (const auto name = snapshot_of_layer(layer)) names.push_back(*name);
    }
    return names;
  }
};

using testing::ElementsAre;

TEST_F(Purge, KeepsAForkUntilOneBranchIsLeft) {
  add_layer("fork", {0, kMiB});
  add_layer("left", {0, 4096});
  must(rig->snapshots.revert("fork"));
  add_layer("right", {8192, 12288});
  must(rig->snapshots.remove("fork"));
  TreeContent expected = tree_content_of(*rig.replica);
  must(purge_replica(rig->layers, {}));
  EXPECT_THAT(snapshots(), ElementsAre("fork", "left", "right"));
  EXPECT_TRUE(tree_content_of(*rig.replica) == expected);
  must(rig->snapshots.remove("left"));
  must(purge_replica(rig->layers, {}));
  EXPECT_THAT(snapshots(), ElementsAre("right"));
  expected.erase("left");
  EXPECT_TRUE(tree_content_of(*rig.replica) == expected);
}

TEST_F(Purge, MergesAndFreesSpaceOnAFullDisk) {
  add_layer("old", {0, 3 * kMiB});
  add_layer("apart", {3 * kMiB, 5 * kMiB});
  const std::string expected = content_of(*rig.replica);
  rig.disk.set_free_bytes(0);
  rig.restart(Crash::kPowerCut);
  must(rig->snapshots.remove("old"));
  must(purge_replica(rig->layers, {}));
  EXPECT_THAT(snapshots(), ElementsAre("apart"));
  EXPECT_TRUE(same_bytes(content_of(*rig.replica, "apart"), expected));

  must(rig->io.write_zeros({0, 4 * kMiB}));
  must(rig->snapshots.remove("apart"));
  must(purge_replica(rig->layers, {}));
  rig.write(5 * kMiB, rng.bytes(3 * kMiB));
}

TEST_F(Purge, NeverAltersALayerThatAnotherDirectoryShares) {
  add_layer("shared", {0, kMiB});
  add_layer("child", {0, 8192});
  must(rig.disk.link(ReplicaRig::path_of("volume-snap-shared.img"), "/link"));
  const std::string before = content_of(rig.disk, "/link");
  must(rig->snapshots.remove("shared"));
  must(purge_replica(rig->layers, {}));
  EXPECT_TRUE(same_bytes(content_of(rig.disk, "/link"), before));
  must(rig.disk.remove("/link"));
  must(purge_replica(rig->layers, {}));
  EXPECT_THAT(snapshots(), ElementsAre("child"));
}

TEST_F(Purge, WaitsForAnExportOfWhatItWouldAlter) {
  add_layer("exported", {0, kMiB});
  const std::string expected = content_of(*rig.replica);
  auto source = must(rig->reader.open_snapshot("exported", Backing::kTakeIn));
  add_layer("child", {0, 8192});
  must(rig->snapshots.remove("exported"));
  const auto end_the_export = [&](const std::string& awaited) {
    if (awaited.empty()) return;
    EXPECT_TRUE(same_bytes(content_of(*source), expected));
    source.reset();
  };
  must(purge_replica(rig->layers, {}, {.on_wait = end_the_export}));
  EXPECT_EQ(source, nullptr);
  EXPECT_THAT(snapshots(), ElementsAre("child"));
}

TEST_F(Purge, IsInvisibleToReadersBesideIt) {
  for (std::uint64_t layer = 0; layer < 20; ++layer)
    add_layer(std::to_string(layer), rng.range(kMiB, kMiB / 4, 512));
  const std::string expected = content_of(*rig.replica).substr(0, kMiB);
  for (int layer = 0; layer < 19; ++layer) must(rig->snapshots.remove(std::to_string(layer)));
  rig.disk.on_read([](const std::string&, Range) { std::this_thread::yield(); });
  auto purged = std::async(std::launch::async, [this] { return purge_replica(rig->layers, {}); });
  for (std::string seen(kMiB, '\0'); purged.wait_for(std::chrono::seconds{0}) != std::future_status::ready;) {
    must(rig->io.read(0, mutable_bytes_of(seen)));
    ASSERT_TRUE(same_bytes(seen, expected));
  }
  must(purged.get());
  EXPECT_THAT(snapshots(), ElementsAre("19"));
}

// In either direction, a merge of several steps frees the donor's blocks under the live chain.
TEST_F(Purge, KeepsTheLiveChainRightAtEachStepWithoutReadingTheMapsAgain) {
  for (const bool lower_is_larger : {true, false}) {
    ReplicaRig deep{32 * kMiB};
    const std::uint64_t border = lower_is_larger ? 17 * kMiB : 15 * kMiB;
    deep.write(0, rng.bytes(border));
    must(deep.snapshot("lower"));
    deep.write(border, rng.bytes(32 * kMiB - border));
    must(deep.snapshot("upper"));
    const std::string expected = content_of(*deep.replica);
    deep.options.reserve_bytes = 2 * kTiB;  // So each batch is a step.
    deep.restart(Crash::kKill);
    must(deep->snapshots.remove("lower"));
    int map_reads = 0;
    std::vector<int> map_reads_at_steps;
    deep.disk.on_read([&](const std::string& path, Range) { map_reads += path.ends_with(".map") ? 1 : 0; });
    const auto check = [&](Progress progress) {
      if (progress.done > 0) map_reads_at_steps.push_back(map_reads);
      EXPECT_TRUE(same_bytes(content_of(*deep.replica), expected));
    };
    must(purge_replica(deep->layers, {}, {.on_progress = check}));
    ASSERT_GE(map_reads_at_steps.size(), 7U);
    EXPECT_EQ(map_reads_at_steps.front(), map_reads_at_steps[6]);
    EXPECT_TRUE(same_bytes(content_of(*deep.replica), expected));
    EXPECT_TRUE(same_bytes(content_of(*deep.replica, "upper"), expected));
  }
}

TEST_F(Purge, DoesNotLaunderDamageIntoANewChecksum) {
  add_layer("small", {0, 4096});
  add_layer("large", {kMiB, 2 * kMiB});
  must(complete_sums(*must(rig->reader.open_layer("volume-snap-small.img")), {}));
  must(must(rig.disk.open(ReplicaRig::path_of("volume-snap-small.img"), OpenMode::kWrite))
           ->write(7, bytes_of("rot")));
  must(rig->snapshots.remove("small"));
  EXPECT_TRUE(fails_with(purge_replica(rig->layers, {}), "fails its checksum"));
  EXPECT_ANY_THROW(content_of(*rig.replica, "large"));
}

TEST_F(Purge, MergesHundredsOfScatteredBlocksOnAFullDisk) {
  must(expand_replica(rig->layers, kTiB));
  for (const std::uint64_t layer : {0, 1}) {
    for (std::uint64_t index = 0; index < 300; ++index) rig.write((2 * index + layer) * 8 * kMiB, "x");
    must(rig.snapshot(std::to_string(layer)));
    must(complete_sums(*must(rig->reader.open_layer(snapshot_layer_name(std::to_string(layer)))), {}));
  }
  rig.disk.set_free_bytes(0);
  must(rig->snapshots.remove("0"));
  must(purge_replica(rig->layers, {}));
  EXPECT_EQ(must(rig->reader.open_snapshot("1", Backing::kTakeIn))->offer().data_bytes, 600 * kBlockBytes);
}

TEST_F(Purge, KeepsHiddenTheEndOfABackingFileThatAShortCloneHid) {
  add_layer("short", {0, 4096});
  const std::string image(12 * kMiB, 'b');
  ReplicaRig target{16 * kMiB, 0, image};
  must(target.clone(*must(rig->reader.open_snapshot("short", Backing::kTakeIn)), "short"));
  must(target.snapshot("long"));
  const std::string expected = content_of(*rig.replica) + std::string(8 * kMiB, '\0');
  ReplicaRig third{16 * kMiB, 0, image};
  must(third.clone(*must(target->reader.open_snapshot("long", Backing::kLeaveOut)), "long", true));
  EXPECT_TRUE(same_bytes(content_of(*third.replica), expected));
  must(target->snapshots.remove("short"));
  must(purge_replica(target->layers, {}));
  EXPECT_TRUE(same_bytes(content_of(*target.replica), expected));
}

// Recovery cuts a bad last record off the map of a merging layer, as if the crash had torn it.
TEST(InterruptedMerge, GivesNoWrongReadWhenTheLastRecordOfAMapIsDamaged) {
  for (const std::uint64_t split : {kMiB, 7 * kMiB}) {
    for (const std::string damaged : {"old", "new"}) {
      for (std::uint64_t calls = 0;; ++calls) {
        SCOPED_TRACE(fmt::format("{} at call {}, split at {}", damaged, calls, split));
        // Its snapshots have no checksums yet, which could otherwise tell.
        ReplicaRig rig{8 * kMiB, calls, "", kFirstFormat};
        rig.write(0, std::string(split / 64, 'o'));
        must(rig.snapshot("old"));
        rig.write(4 * kMiB, std::string((8 * kMiB - split) / 64, 'n'));
        must(rig.snapshot("new"));
        const std::string expected = content_of(*rig.replica);
        must(rig->snapshots.remove("old"));
        rig.disk.die_after(calls);
        if (purge_replica(rig->layers, {})) break;
        rig.disk.crash(Crash::kKill);
        rig.replica.reset();
        const std::string map = ReplicaRig::path_of("volume-snap-" + damaged + ".img.map");
        if (const auto file = rig.disk.open(map, OpenMode::kRead))
          rig.disk.flip_bit(map, must((*file)->info()).size - 1);
        const auto reopened = Replica::open(rig.disk, ReplicaRig::kPath, rig.options);
        ASSERT_TRUE(!reopened || content_of(**reopened) == expected);
      }
    }
  }
}

TEST(Differences, AreFoundToTheBlockWithFewDigestsInATerabyte) {
  std::array<ReplicaRig, 2> rigs{ReplicaRig{kTiB}, ReplicaRig{kTiB}};
  for (ReplicaRig& rig : rigs) rig.write(kGiB, Rng{1}.bytes(4 * kMiB));
  // Zeros are the same whether they were written or only mapped.
  rigs[0].write(0, std::string(8192, '\0'));
  must(rigs[1]->io.write_zeros({0, 8192}));
  rigs[1].write(kGiB + kMiB + 5, "changed");
  std::array<Digester, 2> digesters;
  std::atomic<std::size_t> digests = 0;
  for (const std::size_t side : {0, 1}) {
    must(rigs[side].snapshot("s"));
    digesters[side] = [&digests, layer = must(rigs[side]->reader.open_layer("volume-snap-s.img"))](
                          std::span<const Range> ranges) {
      digests += ranges.size();
      return digest_ranges(*layer, ranges, {});
    };
  }
  std::vector<Range> found;
  must(find_differences({0, kTiB}, digesters[0], digesters[1], [&found](const std::vector<Range>& ranges) {
    found = ranges;
    return Result<void>{};
  }));
  EXPECT_THAT(found, ElementsAre(Range::at(kGiB + kMiB, kBlockBytes)));
  EXPECT_LT(digests, 300U);
}

}  // namespace
}  // namespace drover
