// Faults at chosen moments.
#include <future>

#include "proto/flatten_rules.h"
#include "tests/support/volume_model.h"
#include "tests/volume/clone_origin.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 64 * kBlockBytes;

std::vector<std::string> files_of(Node& node) {
  std::vector<std::string> names = must(node.disk.list("/replica"));
  std::erase(names, "volume.meta.tmp");
  return names;
}

TEST(Snapshot, IsOnAllReplicasOrNoneWhicheverDiskCallFails) {
  for (std::uint64_t call = 0;; ++call) {
    SCOPED_TRACE(call);
    Cluster cluster{3, kSize};
    must(cluster.write(0, "before"));
    const std::vector<std::string> files = files_of(cluster.nodes[0]);
    cluster.nodes[2].disk.fail_after(call, EIO);
    const Result<void> taken = cluster.snapshot("snap");
    cluster.nodes[2].disk.cancel_faults();
    must(cluster.write(0, "after!"));
    for (Node& node : cluster.nodes) {
      if (taken) {
        EXPECT_EQ(content_of(node.replica(), "snap").substr(0, 6), "before");
      } else if (&node != &cluster.nodes[2]) {
        EXPECT_FALSE(node.replica().catalog().find_snapshot("snap"));
      }
    }
    if (!taken && cluster.modes() == "RW RW RW") {
      EXPECT_EQ(files_of(cluster.nodes[0]), files);
    }
    if (!cluster.nodes[2].disk.fault_has_struck()) break;
  }
}

TEST(Rebuild, LetsGoOfLinksThatAMissedFlattenHasCut) {
  Cluster cluster{3, kSize};
  Rng rng{1};
  const CloneOrigin origin{cluster, v1::CloneSpec::LINKED, kSize, rng, {CloneOrigin::kSnapshot}};
  Node& absent = cluster.nodes[2];
  absent.crash(Crash::kKill);
  must(cluster.write(0, origin.content().substr(0, 1)));
  v1::FlattenOrder order;
  order.set_level(kEveryLevel);
  must(cluster.controller->flattening.set_order(order));
  must(cluster.purge_and_wait());
  ASSERT_TRUE(is_flattened(must(cluster.controller->flattening.dependencies()), kEveryLevel));

  must(absent.start());
  ASSERT_EQ(must(absent.replica().links.shared_layers()).all.size(), 1);
  must(cluster.add(absent));
  EXPECT_TRUE(must(cluster.controller->flattening.dependencies()).shared_layers().empty());
  EXPECT_TRUE(same_bytes(content_of(absent.replica()), origin.content()));
}

TEST(Rebuild, CutShortAtAnyDiskCallNeverServesAndCanBeResumed) {
  for (std::uint64_t call = 0;; call += 3) {
    SCOPED_TRACE(call);
    Cluster cluster{2, kSize, call};
    Node& target = cluster.nodes[1];
    Rng rng{1};
    must(cluster.write(0, rng.bytes(kSize)));
    must(cluster.snapshot("old"));
    must(cluster.write(100, rng.bytes(kSize / 2)));
    target.crash(Crash::kPowerCut);
    must(cluster.write(5000, rng.bytes(kSize / 4)));
    must(cluster.snapshot("new", true));
    must(target.start());
    target.disk.die_after(call);
    const bool rebuilt = static_cast<bool>(cluster.add(target));
    const TreeContent expected = tree_content_of(cluster.nodes[0].replica());
    target.crash(Crash::kPowerCut);
    must(target.start());
    if (target.replica().catalog().volume.rebuilding) {
      ControllerOptions alone = cluster.options;
      alone.replicas = {target.options.listen};
      alone.volume.salvage = true;
      ASSERT_TRUE(fails_with(Controller::start(alone, {}), "its rebuild has not finished"));
      ASSERT_TRUE(fails_with(target.replica().reader.open_snapshot("old", Backing::kTakeIn), "incomplete"));
    }
    must(cluster.add(target));
    ASSERT_TRUE(tree_content_of(target.replica()) == expected);
    if (rebuilt) break;
  }
}

TEST(Rebuild, ReadsNoLayerThatHasNotChanged) {
  Cluster cluster{2, kSize};
  must(cluster.write(0, Rng{1}.bytes(kSize)));
  must(cluster.snapshot("base"));
  for (Node& node : cluster.nodes) {
    while (!must(node.replica().reader.layers_lacking_sums()).empty()) std::this_thread::yield();
  }
  cluster.nodes[1].crash(Crash::kKill);
  must(cluster.write(0, std::string(kBlockBytes, 'n')));
  const auto reads = std::make_shared<std::atomic<int>>();
  for (Node& node : cluster.nodes) {
    node.disk.on_read(
        [reads](const std::string& path, Range /*range*/) { *reads += path.ends_with("base.img") ? 1 : 0; });
  }
  must(cluster.nodes[1].start());
  must(cluster.add(cluster.nodes[1]));
  EXPECT_EQ(*reads, 0);
  EXPECT_TRUE(same_bytes(content_of(cluster.nodes[1].replica()), content_of(cluster.nodes[0].replica())));
}

TEST(Rebuild, RepeatsAPurgeOfABranchInsteadOfReceivingItsResult) {
  Cluster cluster{2, kSize};
  must(cluster.write(0, Rng{1}.bytes(kSize)));
  for (const char* name : {"base", "branch"}) must(cluster.snapshot(name));
  cluster.client.reset();
  must(cluster.controller->snapshots.revert(named("base")));
  must(cluster.snapshot("kept"));
  cluster.nodes[1].crash(Crash::kKill);
  for (const char* name : {"base", "branch"}) must(cluster.controller->snapshots.remove(named(name)));
  must(cluster.purge_and_wait());
  must(cluster.controller->scrubs.run({}));
  const auto reads = std::make_shared<std::atomic<int>>();
  cluster.nodes[0].disk.on_read(
      [reads](const std::string& path, Range /*range*/) { *reads += path.ends_with(".img") ? 1 : 0; });
  must(cluster.nodes[1].start());
  must(cluster.add(cluster.nodes[1]));
  EXPECT_EQ(*reads, 0);
  EXPECT_TRUE(tree_content_of(cluster.nodes[1].replica()) == tree_content_of(cluster.nodes[0].replica()));
}

TEST(FullDisk, OnMostReplicasIsTheClientsErrorAndOnOneIsNot) {
  Cluster cluster{3, kSize};
  must(cluster.write(0, "kept"));
  for (Node& node : cluster.nodes) node.disk.set_free_bytes(0);
  EXPECT_TRUE(fails_with(cluster.write(2, std::string(kSize / 2, 'x')), "No space"));
  must(cluster.run({BlockOperation::kFlush}));
  EXPECT_EQ(cluster.modes(), "RW RW RW");
  for (Node& node : cluster.nodes)
    EXPECT_EQ(content_of(node.replica()).substr(0, 5), std::string("kept\0", 5));

  cluster.nodes[0].disk.set_free_bytes(std::nullopt);
  cluster.nodes[1].disk.set_free_bytes(std::nullopt);
  must(cluster.write(2, std::string(kSize / 2, 'x')));
  EXPECT_EQ(cluster.modes(), "RW RW ERR");
}

TEST(HungDisk, IsDroppedAlthoughItsProcessAnswers) {
  Cluster cluster{2, kSize};
  cluster.kill_controller();
  cluster.options.replica_timeout = std::chrono::seconds{2};
  must(cluster.start_controller());
  must(cluster.write(0, "data"));
  std::promise<void> thaw;
  cluster.nodes[0].disk.on_read(
      [thawed = thaw.get_future().share()](const std::string&, Range) { thawed.wait(); });
  for (int turn = 0; turn < 2; ++turn) EXPECT_TRUE(cluster.read());
  EXPECT_EQ(cluster.modes(), "ERR RW");
  thaw.set_value();
}

TEST(Quorum, IsLostWithTwoOfThreeAtOnceAndComesBackWithOne) {
  Cluster cluster{3, kSize};
  must(cluster.write(0, "unflushed"));
  // Their disks go first, so that neither can vouch for the other's removal.
  for (const int index : {1, 2}) cluster.nodes[index].disk.die_now();
  for (const int index : {1, 2}) cluster.nodes[index].crash(Crash::kPowerCut);
  EXPECT_FALSE(cluster.write(kBlockBytes, "refused"));
  must(cluster.nodes[2].start());
  must(cluster.add(cluster.nodes[2]));
  EXPECT_EQ(cluster.modes(), "RW ERR RW");
  EXPECT_EQ(must(cluster.read()).substr(0, 9), "unflushed");
}

TEST(Snapshots, StayBoundedThroughEndlessCyclesAndRebuilds) {
  Cluster cluster{2, kSize};
  for (std::uint64_t cycle = 0; cycle < 100; ++cycle) {
    must(cluster.write(cycle * 1000, "x"));
    must(cluster.snapshot("daily"));
    must(cluster.controller->snapshots.remove(named("daily")));
    must(cluster.purge_and_wait());
    if (cycle % 20 != 0) continue;
    cluster.nodes[1].crash(Crash::kKill);
    must(cluster.write(0, "y"));
    must(cluster.nodes[1].start());
    must(cluster.add(cluster.nodes[1]));
    // A rebuild ends by starting a purge, which holds on to the name for a moment.
    must(cluster.purge_and_wait());
  }
  for (Node& node : cluster.nodes) EXPECT_EQ(node.replica().catalog().layers.size(), 2U);
}

}  // namespace
}  // namespace drover
