// Removed layers beneath the head give back what it covers.
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 64 * kBlockBytes;

struct Hidden : ReplicaRig {
  Rng rng{1};

  explicit Hidden(std::uint64_t seed = 0) : ReplicaRig{kSize, seed} {}

  void add_layer(const std::string& name, Range range = {0, kSize}) {
    write(range.begin, rng.bytes(range.length()));
    must(snapshot(name));
  }

  void cover(Range range) {
    write(range.begin, rng.bytes(range.length()));
    must(replica->io.flush());
  }

  // As the catalog reports it, which must be what the disk has.
  std::uint64_t space_of(const std::string& name) {
    const std::string layer = snapshot_layer_name(name);
    const std::uint64_t bytes = replica->catalog().layers.at(layer).allocated_bytes;
    EXPECT_EQ(bytes, must(must(disk.open(path_of(layer), OpenMode::kRead))->info()).allocated_bytes);
    return bytes;
  }

  std::uint64_t space_after_reclaim(const std::string& name) {
    must(replica->reclaim.run());
    return space_of(name);
  }
};

TEST(Reclaim, FreesWhatIsFlushedInEveryRemovedLayerAboveASnapshot) {
  Hidden rig;
  for (const char* name : {"under", "kept", "lower", "upper"}) rig.add_layer(name);
  for (const char* name : {"under", "lower", "upper"}) must(rig->snapshots.remove(name));
  rig.write(0, rig.rng.bytes(kSize / 4));
  EXPECT_EQ(rig.space_after_reclaim("upper"), kSize);
  must(rig->io.flush());
  must(rig->io.write_zeros({kSize / 2, kSize}));
  EXPECT_EQ(rig.space_after_reclaim("upper"), kSize * 3 / 4);
  must(rig->io.flush());
  const TreeContent expected = tree_content_of(*rig.replica);
  EXPECT_EQ(rig.space_after_reclaim("upper"), kSize / 4);
  EXPECT_EQ(rig.space_of("lower"), kSize / 4);
  EXPECT_EQ(rig.space_of("kept") + rig.space_of("under"), 2 * kSize);
  rig.restart(Crash::kPowerCut);
  EXPECT_TRUE(tree_content_of(*rig.replica) == expected);
}

TEST(Reclaim, LeavesALayerWhileItIsPinnedSharedOrAFork) {
  Hidden rig;
  rig.add_layer("old");
  rig.add_layer("branch");
  must(rig->snapshots.revert("old"));
  must(rig->snapshots.remove("old"));
  rig.cover({0, kSize});
  EXPECT_EQ(rig.space_after_reclaim("old"), kSize);

  Hidden single;
  single.add_layer("old");
  const std::string exported = content_of(*single.replica);
  auto source = must(single->reader.open_snapshot("old", Backing::kTakeIn));
  must(single->snapshots.remove("old"));
  single.cover({0, kSize});
  EXPECT_EQ(single.space_after_reclaim("old"), kSize);
  EXPECT_TRUE(same_bytes(content_of(*source), exported));
  source.reset();
  must(single.disk.link(ReplicaRig::path_of("volume-snap-old.img"), "/link"));
  EXPECT_EQ(single.space_after_reclaim("old"), kSize);
  must(single.disk.remove("/link"));
  EXPECT_EQ(single.space_after_reclaim("old"), 0U);
}

TEST(Reclaim, LeavesABaseThatIsStillArriving) {
  Hidden rig;
  NewBase base{{"id", "base", "source-id", kMiB}, kSize};
  base.map.assign({0, kSize}, BlockState::kData);
  must(rig->base.create({"base", "id"}, {}, base));
  must(rig->snapshots.remove("base"));
  const std::string map = content_of(rig.disk, ReplicaRig::path_of("volume-snap-base.img.map"));
  rig.cover({0, kSize});
  must(rig->reclaim.run());
  EXPECT_EQ(content_of(rig.disk, ReplicaRig::path_of("volume-snap-base.img.map")), map);
}

TEST(Reclaim, ReadsALayersMapOnlyOnceAndWorksOnAFullDisk) {
  Hidden rig;
  rig.add_layer("old");
  must(rig->snapshots.remove("old"));
  int map_reads = 0;
  rig.disk.on_read(
      [&](const std::string& path, Range) { map_reads += path.ends_with("old.img.map") ? 1 : 0; });
  for (std::uint64_t block = 0; block < 20; block += 2) {
    rig.disk.set_free_bytes(std::nullopt);
    rig.cover(Range::at(block * kBlockBytes, kBlockBytes));
    rig.disk.set_free_bytes(0);
    must(rig->reclaim.run());
  }
  EXPECT_EQ(rig.space_of("old"), kSize - 10 * kBlockBytes);
  EXPECT_EQ(map_reads, 1);
}

TEST(Reclaim, DoesNotShowAHoleToAReadThatIsUnderWay) {
  Hidden rig;
  rig.add_layer("old");
  must(rig->snapshots.remove("old"));
  rig.cover({kSize / 2, kSize});
  must(rig->reclaim.run());
  const std::string newer(kBlockBytes, 'n');
  bool has_interfered = false;
  rig.disk.on_read([&](const std::string& path, Range) {
    if (!path.ends_with("old.img") || std::exchange(has_interfered, true)) return;
    rig.write(0, newer);
    must(rig->io.flush());
    must(rig->reclaim.run());
  });
  std::string seen(kBlockBytes, '?');
  must(rig->io.read(0, mutable_bytes_of(seen)));
  EXPECT_EQ(rig.space_of("old"), kSize / 2 - kBlockBytes);
  EXPECT_TRUE(same_bytes(seen, newer));
}

TEST(Reclaim, LosesNothingAndLeaksNothingAfterAFaultAtAnyCall) {
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    Hidden rig{turn};
    for (const char* name : {"lower", "upper"}) {
      rig.add_layer(name);
      must(rig->snapshots.remove(name));
    }
    must(rig->io.write_zeros({0, kSize / 4}));
    rig.cover({kSize / 2, kSize * 3 / 4});
    const std::string expected = content_of(*rig.replica);
    const std::array faults{0, 0, 0, 0, EIO, ENOSPC};
    rig.disk.fail_after(turn / faults.size(), faults[turn % faults.size()]);
    std::ignore = rig->reclaim.run();
    if (!rig.disk.fault_has_struck()) return;
    if (turn % faults.size() == 0) rig.restart(Crash::kKill);
    std::ignore = rig->reclaim.run();
    rig.restart(Crash::kPowerCut);
    ASSERT_TRUE(same_bytes(content_of(*rig.replica), expected));
    must(rig->reclaim.run());
    rig.restart(Crash::kPowerCut);
    ASSERT_TRUE(same_bytes(content_of(*rig.replica), expected));
    ASSERT_EQ(rig.space_of("lower") + rig.space_of("upper"), kSize);
  }
}

}  // namespace
}  // namespace drover
