#include <barrier>
#include <thread>

#include "tests/support/replica_rig.h"

namespace drover {
namespace {

struct OneReplica : testing::Test {
  ReplicaRig rig{kMiB};
  Rng rng{1};
};

TEST_F(OneReplica, KeepsEverySectorOfEightWritersRacingASnapshot) {
  constexpr std::size_t kWriters = 8;
  constexpr std::size_t kBlocks = 64;
  rig.write(0, std::string(kBlocks * kBlockBytes, 'p'));
  must(rig.snapshot("parent"));
  const std::string wanted = rng.bytes(kBlocks * kBlockBytes);
  // Holds each copy from the parent open for long enough that another can start.
  rig.disk.on_read([](const std::string&, Range) { std::this_thread::yield(); });
  std::barrier together{kWriters + 1};
  std::vector<std::jthread> writers(kWriters);
  for (std::size_t writer = 0; writer < kWriters; ++writer) {
    writers[writer] = std::jthread{[&, writer] {
      for (std::uint64_t at = writer * 512; at < wanted.size(); at += kBlockBytes) {
        together.arrive_and_wait();
        rig.write(at, wanted.substr(at, 512));
      }
    }};
  }
  for (std::size_t block = 0; block < kBlocks; ++block) {
    together.arrive_and_wait();
    if (block % 4 == 0) must(rig.snapshot(std::to_string(block)));
  }
  writers.clear();
  EXPECT_TRUE(same_bytes(content_of(*rig.replica).substr(0, wanted.size()), wanted));
}

TEST_F(OneReplica, ReadsTheSameWhateverACopyToolDidToItsHoles) {
  rig.write(0, rng.bytes(8 * kBlockBytes));
  must(rig.snapshot("base"));
  rig.write(kBlockBytes, std::string(kBlockBytes, '\0'));
  must(rig->io.write_zeros({3 * kBlockBytes, 4 * kBlockBytes}));
  must(rig.snapshot("top"));
  const TreeContent expected = tree_content_of(*rig.replica);
  for (const bool fill_holes : {true, false}) {
    const Catalog catalog = rig->catalog();
    must(rig->close());
    for (const auto& [name, entry] : catalog.layers) {
      const std::string path = ReplicaRig::path_of(name);
      const std::string bytes = content_of(rig.disk, path);
      fill_holes ? must(write_synced_file(rig.disk, path, bytes)) : put_file(rig.disk, path, bytes);
    }
    rig.restart(Crash::kKill);
    EXPECT_TRUE(tree_content_of(*rig.replica) == expected);
  }
}

TEST_F(OneReplica, KeepsASnapshotWhoseNameIsUsedAgain) {
  rig.write(0, "first");
  must(rig.snapshot("daily"));
  rig.write(0, "later");
  EXPECT_TRUE(fails_with(rig.snapshot("daily"), "already exists"));
  rig.restart(Crash::kKill);
  EXPECT_EQ(content_of(*rig.replica, "daily").substr(0, 5), "first");
}

TEST_F(OneReplica, RefusesNamesThatCouldLeaveItsDirectory) {
  for (const char* name : {"", "a/b", "..", "a..b", ".", "volume-head", "a\nb", " a"}) {
    EXPECT_TRUE(fails_with(rig.snapshot(name), "invalid snapshot name")) << name;
  }
}

TEST_F(OneReplica, RefusesASecondOpener) {
  EXPECT_TRUE(fails_with(Replica::open(rig.disk, ReplicaRig::kPath, {}), "in use"));
}

TEST_F(OneReplica, RefusesAccessPastItsEnd) {
  EXPECT_TRUE(fails_with(rig->io.write(kMiB - 1, bytes_of("ab")), "outside the volume"));
  EXPECT_TRUE(fails_with(rig->io.write(UINT64_MAX, bytes_of("ab")), "outside the volume"));
}

TEST(AFailedFlush, EitherEndsAllWritesOrLosesNone) {
  for (const std::uint32_t format : {kFirstFormat, kNewestFormat}) {
    int ended = 0;
    for (int calls = 0;; ++calls) {
      ReplicaRig rig{kMiB, 0, "", format};
      rig.write(0, "data");
      rig.disk.fail_after(calls, EIO);
      if (rig->io.flush()) break;
      if (rig->io.flush()) {
        rig.restart(Crash::kPowerCut);
        EXPECT_EQ(content_of(*rig.replica).substr(0, 4), "data") << calls;
        continue;
      }
      ++ended;
      EXPECT_TRUE(fails_with(rig->io.flush(), "a sync has failed"));
      EXPECT_TRUE(fails_with(rig->io.write(0, bytes_of("more")), "a sync has failed"));
    }
    EXPECT_GE(ended, 2);
  }
}

TEST_F(OneReplica, OpensAtTheSnapshotLimitAndGoesNoFurther) {
  for (std::size_t count = 0; count < kDefaultSnapshotLimit; ++count) {
    rig.write(count * kBlockBytes, std::to_string(count));
    must(rig.snapshot(std::to_string(count)));
  }
  const std::string expected = content_of(*rig.replica);
  EXPECT_TRUE(fails_with(rig.snapshot("over"), "limit of 250"));
  rig.restart(Crash::kPowerCut);
  EXPECT_TRUE(same_bytes(content_of(*rig.replica), expected));
}

TEST_F(OneReplica, KeepsItsMapSmallThroughEndlessChanges) {
  for (int round = 0; round < 20'000; ++round) {
    round % 2 == 0 ? rig.write(0, std::string(kBlockBytes, 'x'))
                   : must(rig->io.write_zeros({0, kBlockBytes}));
    must(rig->io.flush());
  }
  // The journal keeps its two segments until the replica closes.
  EXPECT_LT(rig.disk.used_bytes(), 19 * kMiB);
  EXPECT_LT(content_of(rig.disk, ReplicaRig::path_of("volume-head-000.img.map")).size(), kMiB);
  must(rig->io.checkpoint(Checkpoint::kFinal));
  EXPECT_LT(rig.disk.used_bytes(), kMiB);
}

}  // namespace
}  // namespace drover
