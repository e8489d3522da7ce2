// What a scrub repairs, and from where.
#include <gtest/gtest.h>

#include "engine/replica/purge.h"
#include "tests/support/volume_model.h"
#include "tests/volume/clone_origin.h"

namespace drover {
namespace {

constexpr std::uint64_t kScrubbedSize = 64 * kBlockBytes;

// Gives how many blocks it has repaired.
std::uint64_t scrub_without_error(Cluster& cluster) {
  std::uint64_t repaired = 0;
  for (const auto reports = must(cluster.controller->scrubs.run({}));
       const auto& [url, report] : reports.replicas()) {
    EXPECT_EQ(report.error(), "") << url;
    EXPECT_EQ(report.damaged_blocks(), report.repaired_blocks()) << url;
    repaired += report.repaired_blocks();
  }
  return repaired;
}

// Each gets a snapshot of its own, of the blocks at these numbers.
void write_snapshots(Cluster& cluster,
                     const std::vector<std::pair<std::string, std::vector<std::uint64_t>>>& snapshots) {
  for (const auto& [name, blocks] : snapshots) {
    for (const std::uint64_t block : blocks) must(cluster.write(block * kBlockBytes, name));
    must(cluster.snapshot(name));
  }
}

void remove_on_each(Cluster& cluster, std::initializer_list<const char*> snapshots) {
  for (const Node& node : cluster.nodes) {
    for (const char* name : snapshots) must(node.replica().snapshots.remove(name));
  }
}

// A disk that has lost a write together with its checksum looks whole by itself.
TEST(Scrub, OutvotesABlockThatMatchesItsChecksumOrSaysThatItCannot) {
  for (const std::size_t replicas : {2, 3}) {
    Cluster cluster{replicas, kScrubbedSize};
    must(cluster.write(0, "right"));
    must(cluster.nodes[0].replica().io.write(0, bytes_of("wrong")));
    must(cluster.snapshot("snap"));
    const v1::ScrubReport report =
        must(cluster.controller->scrubs.run({})).replicas().at(replica_url(cluster.nodes[0].options.listen));
    EXPECT_EQ(report.rebuilt(), replicas == 3);
    EXPECT_EQ(report.error().find("no majority") != std::string::npos, replicas == 2);
    EXPECT_EQ(content_of(cluster.nodes[0].replica()).substr(0, 5), replicas == 3 ? "right" : "wrong");
  }
}

TEST(Scrub, RepairsTheOthersFromAReplicaBeforeItRebuildsThatForItsMap) {
  Cluster cluster{2, kScrubbedSize};
  for (const std::string name : {"one", "two"}) {
    must(cluster.write(name == "one" ? 0 : kBlockBytes, name));
    must(cluster.snapshot(name));
  }
  must(cluster.write(2 * kBlockBytes, "head"));
  must(cluster.run({BlockOperation::kFlush}));
  const TreeContent whole = tree_content_of(cluster.nodes[0].replica());
  cluster.nodes[0].disk.flip_bit("/replica/volume-snap-one.img.map", 30);
  cluster.nodes[1].disk.flip_bit("/replica/volume-snap-two.img", kBlockBytes);
  cluster.nodes[1].disk.flip_bit("/replica/volume-head-002.img", 2 * kBlockBytes);
  for (const auto reports = must(cluster.controller->scrubs.run({}));
       const auto& [url, report] : reports.replicas())
    EXPECT_EQ(report.error(), "") << url;
  for (const Node& node : cluster.nodes) {
    const TreeContent content = tree_content_of(node.replica());
    for (const auto& [name, bytes] : whole) EXPECT_TRUE(same_bytes(content.at(name), bytes)) << name;
  }
}

TEST(Scrub, OfOneReplicaChecksTheOthersBeforeItRebuildsThatForItsMap) {
  Cluster cluster{2, kScrubbedSize};
  must(cluster.write(0, "head"));
  must(cluster.snapshot("one"));
  must(cluster.write(kBlockBytes, "more"));
  must(cluster.snapshot("two"));
  const TreeContent whole = tree_content_of(cluster.nodes[0].replica());
  cluster.nodes[0].disk.flip_bit("/replica/volume-snap-one.img.map", 30);
  cluster.nodes[1].disk.flip_bit("/replica/volume-snap-one.img", 0);
  const auto members = cluster.controller->volume.replicas.active()->members;
  const Link first = *std::ranges::find(members, cluster.nodes[0].options.listen, &ReplicaLink::address);
  std::ignore = cluster.controller->scrubs.scrub_member(first, {});
  // Whether or not the other could be repaired from it, the only good copy of the block must still serve.
  EXPECT_EQ(cluster.modes(), "RW RW");
  EXPECT_TRUE(same_bytes(must(cluster.read()), whole.at("two")));
}

TEST(Scrub, RewritesAChecksumOfTheHeadThatIsRightOnlyInMemory) {
  Cluster cluster{1, kScrubbedSize};
  Node& node = cluster.nodes[0];
  must(cluster.write(0, "head"));
  must(node.replica().io.checkpoint());
  node.disk.flip_bit("/replica/volume-head-000.img.sums", 10);
  must(cluster.controller->scrubs.run({}));
  cluster.kill_controller();
  node.crash(Crash::kPowerCut);
  must(node.start());
  EXPECT_EQ(content_of(node.replica()).substr(0, 4), "head");
}

TEST(Scrub, BesideARevertBringsNoDroppedWriteBack) {
  Cluster cluster{3, kScrubbedSize};
  must(cluster.snapshot("blank"));
  const std::jthread scrubber{[&cluster](const std::stop_token& stop) {
    while (!stop.stop_requested()) std::ignore = cluster.controller->scrubs.run({});
  }};
  for (int round = 0; round < 40; ++round) {
    must(cluster.write(0, "dropped"));
    cluster.client.reset();
    must(cluster.controller->snapshots.revert(named("blank")));
    for (std::size_t read = 0; read < 3; ++read) ASSERT_TRUE(is_all_zero(bytes_of(must(cluster.read()))));
  }
}

TEST(Scrub, PrefersThePeerWhoseBlockMatchesTheStoredChecksum) {
  for (const std::size_t wrong : {1, 2}) {
    Cluster cluster{3, kScrubbedSize};
    must(cluster.write(0, "right"));
    must(cluster.nodes[wrong].replica().io.write(0, bytes_of("wrong")));
    must(cluster.snapshot("snap"));
    cluster.nodes[0].disk.flip_bit("/replica/volume-snap-snap.img", 100);
    must(cluster.controller->scrubs.run({}));
    for (const Node& node : cluster.nodes) EXPECT_EQ(content_of(node.replica()).substr(0, 5), "right");
  }
}

TEST(Scrub, RepairsAChecksumInALayerThatThePeersHaveMergedAway) {
  Cluster cluster{2, kScrubbedSize};
  write_snapshots(cluster, {{"old", {0}}, {"kept", {1, 2}}, {"later", {0}}});
  const TreeContent before = tree_content_of(cluster.nodes[0].replica());
  cluster.nodes[0].disk.flip_bit("/replica/volume-snap-old.img.sums", 10);
  remove_on_each(cluster, {"old"});
  must(purge_replica(cluster.nodes[1].replica().layers, {}));
  EXPECT_EQ(scrub_without_error(cluster), 1);
  must(purge_replica(cluster.nodes[0].replica().layers, {}));
  EXPECT_TRUE(same_bytes(tree_content_of(cluster.nodes[0].replica()).at("kept"), before.at("kept")));
}

TEST(Scrub, ReportsNoLossOfAHiddenBlockThatThePeersHaveFreedAndAPurgeFreesItToo) {
  Cluster cluster{2, kScrubbedSize};
  write_snapshots(cluster, {{"a", {0}}, {"b", {1, 2}}, {"kept", {0}}});
  cluster.nodes[0].disk.flip_bit("/replica/volume-snap-a.img", 1);
  remove_on_each(cluster, {"a", "b"});
  must(purge_replica(cluster.nodes[1].replica().layers, {}));
  EXPECT_EQ(scrub_without_error(cluster), 0);
  must(purge_replica(cluster.nodes[0].replica().layers, {}));
  EXPECT_EQ(cluster.nodes[0].replica().catalog().layers.size(), 2);
  EXPECT_TRUE(tree_content_of(cluster.nodes[0].replica()) == tree_content_of(cluster.nodes[1].replica()));
}

TEST(Scrub, ReportsTheLossOfABlockThatShowsThroughARemovedLayer) {
  Cluster cluster{1, kScrubbedSize};
  write_snapshots(cluster, {{"a", {0}}, {"b", {1}}, {"kept", {2}}, {"later", {0}}});
  cluster.nodes[0].disk.flip_bit("/replica/volume-snap-a.img", 1);
  remove_on_each(cluster, {"a", "b"});
  EXPECT_THAT(must(cluster.controller->scrubs.run({})).replicas().begin()->second.error(),
              testing::HasSubstr("no other replica has it whole"));
}

TEST(Scrub, RepairsALazyBaseFromItsSource) {
  Cluster cluster{1, kScrubbedSize};
  Rng rng{1};
  const CloneOrigin origin{cluster, v1::CloneSpec::LAZY, kScrubbedSize, rng};
  const std::uint64_t offset = round_down(origin.content().find_first_not_of('\0'), kBlockBytes);
  std::string block(kBlockBytes, '?');
  must(cluster.run({BlockOperation::kRead, Range::at(offset, kBlockBytes), mutable_bytes_of(block)}));
  cluster.nodes[0].disk.flip_bit("/replica/" + cluster.nodes[0].replica().catalog().base_layer(), offset);
  EXPECT_EQ(scrub_without_error(cluster), 1);
  EXPECT_TRUE(same_bytes(must(cluster.read()), origin.content()));
}

TEST(Scrub, IsDueForAMergeThatMeetsAnUnreadableSector) {
  Cluster cluster{1, kScrubbedSize};
  write_snapshots(cluster, {{"old", {0}}, {"kept", {1, 2}}});
  cluster.nodes[0].disk.fail_reads_of("old.img");
  remove_on_each(cluster, {"old"});
  cluster.kill_controller();
  Replica& replica = cluster.nodes[0].replica();
  EXPECT_FALSE(replica.noting_damage(purge_replica(replica.layers, {})));
  EXPECT_TRUE(replica.has_seen_damage());
}

TEST(Scrub, RebuildsAMapWhoseDamageLooksLikeATornLastRecord) {
  Cluster cluster{2, kScrubbedSize};
  write_snapshots(cluster, {{"old", {0}}, {"kept", {1, 2}}, {"later", {3}}});
  remove_on_each(cluster, {"old"});
  must(cluster.purge_and_wait());
  // A merge ends the map with an empty record, so the map says the same without it.
  const std::string map = "/replica/volume-snap-kept.img.map";
  SimulatedDisk& disk = cluster.nodes[0].disk;
  disk.flip_bit(map, must(must(disk.open(map, OpenMode::kRead))->info()).size - 1);
  EXPECT_EQ(scrub_without_error(cluster), 1);
  EXPECT_EQ(scrub_without_error(cluster), 0);
}

}  // namespace
}  // namespace drover
