#include "tests/volume/cluster.h"

namespace drover {
namespace {

TEST(CallOrder, ARepeatedRevertUndoesNoWriteEvenAfterARestart) {
  Cluster cluster{1, kBlockBytes};
  Node& node = cluster.nodes.front();
  must(cluster.snapshot("empty"));
  v1::SnapshotOrder order;
  order.set_snapshot_name("empty");
  order = cluster.controller->volume.replicas.active()->members.front()->addressed(order);
  const auto revert = [&] { return ReplicaClient{node.options.listen}.revert(order); };
  must(revert());
  const std::string content(kBlockBytes, 'x');
  must(cluster.write(0, content));
  must(cluster.run({BlockOperation::kFlush}));

  const IoOutcome repeated = revert();
  EXPECT_TRUE(fails_with(repeated, "late or repeated"));
  EXPECT_TRUE(repeated.is_unknown());

  cluster.kill_controller();
  node.crash(Crash::kKill);
  must(node.start());
  EXPECT_TRUE(fails_with(revert(), "has restarted"));
  EXPECT_EQ(content_of(node.replica()), content);
}

}  // namespace
}  // namespace drover
