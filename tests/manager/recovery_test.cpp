// The volume that a lazy recovery has replaced.
#include "tests/manager/scene.h"

namespace drover {
namespace {

constexpr const char* kSuccessor = "name: 'v' id: '2' bookkeeping { former_ids: '1' }";
constexpr const char* kReadsFromBackup = " origin { backup_id: 'b' }";

// Its snapshot was asked for at `second`, and has failed.
Scene replaced(const std::string& successor, int second) {
  Scene scene;
  scene.with("hidden: true bookkeeping { successor_id: '2' }")
      .with(fmt::format("snapshots {{ name: 'before-recovery-1' state: 'failed' keep: true inherited: true "
                        "created {{ seconds: {} }} }}",
                        second))
      .other(successor);
  return scene;
}

TEST(ReplacedVolume, KeepsItsReplicasWhenItsSnapshotFailsAndTriesThatAgain) {
  for (const auto& [second, state] : {std::pair{990, "failed"}, std::pair{900, "pending"}}) {
    const v1::Volume volume =
        replaced(std::string{kSuccessor} + kReadsFromBackup, second).plan().record.value_or(v1::Volume{});
    EXPECT_FALSE(volume.deleting() || volume.has_revert());
    ASSERT_EQ(volume.replicas_size(), 3);
    EXPECT_EQ(volume.snapshots(0).state(), state);
  }
}

TEST(ReplacedVolume, GoesOnceItsSuccessorIsFlattenedOrDeleted) {
  for (const char* ending : {"", " deleting: true origin { backup_id: 'b' }"}) {
    const v1::Volume volume =
        replaced(std::string{kSuccessor} + ending, 990).plan().record.value_or(v1::Volume{});
    EXPECT_TRUE(volume.deleting());
    EXPECT_EQ(volume.replicas_size(), 0);
  }
}

}  // namespace
}  // namespace drover
