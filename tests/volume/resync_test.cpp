// What an election makes of members that a controller's death has left unequal.

#include <gtest/gtest.h>

#include "engine/replica/expansion.h"
#include "tests/support/content.h"
#include "tests/support/volume_model.h"
#include "tests/volume/cluster.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 8 * kMiB;

// Three members that hold `flushed`, and whose controller has died with a client connected.
struct CrashedVolume {
  explicit CrashedVolume(std::uint64_t seed = 0) : cluster{3, kSize, seed} {
    must(cluster.snapshot("blank"));
    must(cluster.write(0, flushed));
    must(cluster.snapshot("first"));
    must(cluster.write(0, flushed));
    must(cluster.run({BlockOperation::kFlush}));
    cluster.kill_controller();
    for (const Node& node : cluster.nodes) ids.push_back(node.replica().catalog().volume.replica_id);
  }

  Replica& replica(std::size_t index) const { return cluster.nodes.at(index).replica(); }

  void restart_replicas(Crash how) {
    for (Node& node : cluster.nodes) {
      node.crash(how);
      must(node.start());
    }
  }

  // A rebuild would have given a replica a new id.
  void expect_all_to_serve_alike() {
    must(cluster.start_controller());
    EXPECT_EQ(cluster.modes(), "RW RW RW");
    for (std::size_t index = 0; index < ids.size(); ++index) {
      EXPECT_EQ(replica(index).catalog().volume.replica_id, ids[index]);
      EXPECT_TRUE(tree_content_of(replica(index)) == tree_content_of(replica(0))) << index;
    }
  }

  const std::string flushed = Rng{1}.bytes(kSize);
  Cluster cluster;
  std::vector<std::string> ids;
};

TEST(Resync, MakesTheWritesInFlightEqualAndTakesNoReplicaApart) {
  for (std::uint64_t seed = 0; seed < 6; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    CrashedVolume it{seed};
    VolumeModel model{it.flushed};
    Rng rng{seed};
    for (std::size_t index = 0; index < 3; ++index) {
      const Range range = rng.range(2 * kMiB, seed % 2 == 0 ? 8 * kKiB : kMiB, 512);
      const std::string data = index == 2 ? std::string(range.length(), '\0') : rng.bytes(range.length());
      const std::uint64_t offset = range.begin + index * 2 * kMiB;
      model.write(offset, data);
      must(index == 2 ? it.replica(index).io.write_zeros(Range::at(offset, data.size()))
                      : it.replica(index).io.write(offset, bytes_of(data)));
    }
    if (seed >= 2) it.restart_replicas(seed < 4 ? Crash::kKill : Crash::kPowerCut);
    it.expect_all_to_serve_alike();
    EXPECT_TRUE(model.settle_on(must(it.cluster.read())));
  }
}

TEST(Resync, ReadsNoDataButWhatDiffers) {
  CrashedVolume it;
  must(it.replica(1).io.write(kMiB, bytes_of("only here")));
  std::atomic<std::uint64_t> bytes = 0;
  for (Node& node : it.cluster.nodes)
    node.disk.on_read([&bytes](const std::string& path, Range range) {
      bytes += path.ends_with(".img") ? range.length() : 0;
    });
  must(it.cluster.start_controller());
  EXPECT_EQ(bytes, kBlockBytes);
  for (Node& node : it.cluster.nodes) node.disk.on_read(nullptr);
}

TEST(Resync, LeavesEachReplicaEnoughWhereverItIsCutShort) {
  for (std::uint64_t calls = 0;; ++calls) {
    SCOPED_TRACE("call " + std::to_string(calls));
    CrashedVolume it{calls};
    VolumeModel model{it.flushed};
    const std::string data = Rng{2}.bytes(300 * kKiB);
    model.write(kMiB, data);
    for (const std::size_t index : {0, 2}) must(it.replica(index).io.write(kMiB, bytes_of(data)));
    Node& survivor = it.cluster.nodes[1];
    survivor.disk.die_after(calls);
    std::ignore = it.cluster.start_controller();
    const bool has_struck = survivor.disk.fault_has_struck();
    it.cluster.kill_controller();
    for (Node& node : it.cluster.nodes) node.crash(Crash::kPowerCut);
    must(survivor.start());
    it.cluster.options.volume.salvage = true;
    must(it.cluster.start_controller());
    ASSERT_TRUE(model.settle_on(must(it.cluster.read())));
    if (!has_struck) return;
  }
}

TEST(Resync, GivesBackAFlushThatOneReplicaHasLost) {
  for (std::size_t victim = 0; victim < 3; ++victim) {
    Cluster cluster{3, kSize};
    std::string content(kSize, '\0');
    content.replace(kMiB, 7, "flushed");
    cluster.nodes[victim].disk.spoil_next_write(BadWrite::kLost, "journal-");
    must(cluster.write(kMiB, "flushed"));
    must(cluster.run({BlockOperation::kFlush}));
    cluster.kill_controller();
    for (Node& node : cluster.nodes) {
      node.crash(Crash::kPowerCut);
      must(node.start());
    }
    ASSERT_TRUE(is_all_zero(bytes_of(content_of(cluster.nodes[victim].replica()))));
    must(cluster.start_controller());
    EXPECT_EQ(cluster.modes(), "RW RW RW");
    for (const Node& node : cluster.nodes) EXPECT_TRUE(same_bytes(content_of(node.replica()), content));
  }
}

TEST(Resync, TakesNoFlippedBitForAnUnflushedWrite) {
  for (std::size_t victim = 0; victim < 3; ++victim) {
    CrashedVolume it;
    // It leaves the content as it is, and the region with a write intent.
    for (std::size_t index = 0; index < 3; ++index)
      must(it.replica(index).io.write(0, bytes_of(it.flushed).first(kMiB)));
    it.cluster.nodes[victim].disk.flip_bit("/replica/" + it.replica(victim).catalog().volume.head, 5000);
    it.restart_replicas(Crash::kKill);
    it.expect_all_to_serve_alike();
    EXPECT_TRUE(same_bytes(content_of(it.replica(victim)), it.flushed));
  }
}

TEST(Resync, TakesNoFlippedBitForAnUnflushedWriteOfAVolumeThatWasNotInUse) {
  for (std::size_t victim = 0; victim < 2; ++victim) {
    Cluster cluster{2, kSize};
    const std::string content = Rng{1}.bytes(kSize);
    for (int round = 0; round < 2; ++round) must(cluster.write(0, content));
    cluster.client.reset();
    const auto is_in_use = [](const Node& node) { return node.replica().catalog().volume.membership.in_use; };
    while (std::ranges::any_of(cluster.nodes, is_in_use)) std::this_thread::yield();
    cluster.kill_controller();
    cluster.nodes[victim].disk.flip_bit("/replica/volume-head-000.img", 5000);
    for (Node& node : cluster.nodes) {
      node.crash(Crash::kKill);
      must(node.start());
    }
    must(cluster.start_controller());
    for (int read = 0; read < 2; ++read) EXPECT_TRUE(same_bytes(must(cluster.read()), content));
  }
}

TEST(Resync, TakesNoFlippedBitForAnUnflushedWriteWhenItFinishesAnExpansion) {
  CrashedVolume it;
  for (std::size_t index = 0; index < 3; ++index) {
    must(it.replica(index).io.write(0, bytes_of(it.flushed).first(kMiB)));
    must(it.replica(index).io.flush());
  }
  must(expand_replica(it.replica(1).layers, 2 * kSize));
  it.cluster.nodes[0].disk.flip_bit("/replica/" + it.replica(0).catalog().volume.head, 5000);
  it.restart_replicas(Crash::kKill);
  it.cluster.options.replicas.pop_back();
  must(it.cluster.start_controller());
  for (const std::size_t index : {0, 1})
    EXPECT_TRUE(same_bytes(content_of(it.replica(index)).substr(0, kSize), it.flushed));
}

TEST(Resync, GivesNoFreshChecksumToADamagedBlockThatHasLostItsOwn) {
  CrashedVolume it;
  for (std::size_t index = 0; index < 3; ++index) must(it.replica(index).io.checkpoint(Checkpoint::kFinal));
  it.restart_replicas(Crash::kKill);
  it.cluster.options.replicas.pop_back();
  Node& victim = it.cluster.nodes[0];
  const std::string head = "/replica/" + victim.replica().catalog().volume.head;
  victim.disk.flip_bit(head, 100);
  must(must(victim.disk.open(head + ".sums", OpenMode::kWrite))->write(8, bytes_of(std::string(8, '\0'))));
  must(it.cluster.start_controller());
  for (const std::size_t index : {0, 1}) EXPECT_TRUE(same_bytes(content_of(it.replica(index)), it.flushed));
}

TEST(Resync, LeavesOutOnlyTheMemberThatFails) {
  for (std::size_t victim = 0; victim < 3; ++victim) {
    CrashedVolume it;
    const std::array others{(victim + 1) % 3, (victim + 2) % 3};
    for (const std::size_t index : others) {
      must(it.replica(index).io.write(0, bytes_of("in flight")));
      must(it.replica(index).io.flush());
    }
    it.restart_replicas(Crash::kKill);
    SimulatedDisk& disk = it.cluster.nodes[victim].disk;
    disk.on_read([&disk](const std::string& path, Range /*range*/) {
      if (path.ends_with(".sums")) disk.die_now();
    });
    must(it.cluster.start_controller());
    EXPECT_EQ(it.cluster.controller->volume.replicas.active()->members.size(), 2);
    for (const std::size_t index : others)
      EXPECT_EQ(it.replica(index).catalog().volume.replica_id, it.ids[index]);
    EXPECT_EQ(must(it.cluster.read()).substr(0, 9), "in flight");
  }
}

TEST(Resync, RebuildsNoSoundMemberFromABetterOneThatFails) {
  CrashedVolume it;
  for (std::size_t index = 0; index < 3; ++index) must(it.replica(index).io.checkpoint(Checkpoint::kFinal));
  it.restart_replicas(Crash::kKill);
  // It now looks as if it had not restarted.
  must(it.replica(0).io.flush(it.replica(0).io.flush_number()));
  it.cluster.nodes[0].disk.fail_reads_of(".sums");
  must(it.cluster.start_controller());
  EXPECT_THAT(it.cluster.modes(), testing::EndsWith(" RW RW"));
  for (const std::size_t index : {1, 2})
    EXPECT_EQ(it.replica(index).catalog().volume.replica_id, it.ids[index]);
  it.cluster.nodes[0].disk.fail_reads_of("");
  EXPECT_TRUE(same_bytes(must(it.cluster.read()), it.flushed));
}

TEST(Resync, KeepsBothOfTwoMembersWhenTheOneWithTheNewestFlushFails) {
  CrashedVolume it;
  for (std::size_t index = 0; index < 3; ++index) must(it.replica(index).io.checkpoint(Checkpoint::kFinal));
  must(it.replica(0).io.write(0, bytes_of("newest")));
  must(it.replica(0).io.flush(it.replica(0).io.flush_number() + 1));
  it.restart_replicas(Crash::kKill);
  it.cluster.options.replicas.pop_back();
  it.cluster.nodes[0].disk.fail_reads_of(".sums");
  EXPECT_FALSE(it.cluster.start_controller());
  it.cluster.nodes[0].disk.fail_reads_of("");
  must(it.cluster.start_controller());
  EXPECT_EQ(it.cluster.modes(), "RW RW");
  EXPECT_EQ(must(it.cluster.read()).substr(0, 6), "newest");
}

TEST(Resync, RebuildsNoMajorityFromAMemberWithOtherSnapshots) {
  for (std::size_t victim = 0; victim < 3; ++victim) {
    CrashedVolume it;
    // As if its records were damaged: it has a snapshot that the others never had, and other data.
    must(it.replica(victim).snapshots.take({.name = "stray", .id = "stray"}));
    must(it.replica(victim).io.write(0, bytes_of("wrong")));
    must(it.replica(victim).io.flush());
    it.restart_replicas(Crash::kKill);
    must(it.cluster.start_controller());
    for (const std::size_t index : {(victim + 1) % 3, (victim + 2) % 3})
      EXPECT_EQ(it.replica(index).catalog().volume.replica_id, it.ids[index]);
    EXPECT_TRUE(same_bytes(must(it.cluster.read()), it.flushed));
  }
}

TEST(Resync, FinishesAChangeToTheTreeThatOnlyOneMemberHasMade) {
  const std::map<std::string, std::function<Result<void>(Replica&)>> changes{
      {"snapshot",
       [](Replica& one) { return one.snapshots.take({.name = "second", .id = "2", .source = "vol://vol"}); }},
      {"revert", [](Replica& one) { return one.snapshots.revert("blank"); }},
      {"revert to the latest", [](Replica& one) { return one.snapshots.revert("first"); }},
      {"remove", [](Replica& one) { return one.snapshots.remove("first"); }},
      {"expand", [](Replica& one) { return expand_replica(one.layers, 2 * kSize); }}};
  for (const auto& [name, change] : changes) {
    for (const std::size_t ahead : {0, 2}) {
      SCOPED_TRACE(name + " on " + std::to_string(ahead));
      CrashedVolume it;
      must(change(it.replica(ahead)));
      const TreeContent changed = tree_content_of(it.replica(ahead));
      it.restart_replicas(Crash::kPowerCut);
      it.expect_all_to_serve_alike();
      EXPECT_TRUE(tree_content_of(it.replica(1)) == changed);
      EXPECT_EQ(it.replica(1).io.head_is_empty(), name == "snapshot" || name.starts_with("revert"));
    }
  }
}

}  // namespace
}  // namespace drover
