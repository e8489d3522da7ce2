// A replica whose files are taken from under it.
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

struct LostFile : testing::TestWithParam<const char*> {
  ReplicaRig rig{kMiB};
  const std::string path = ReplicaRig::path_of(GetParam());

  LostFile() {
    rig.write(0, "old");
    must(rig.snapshot("s"));
    rig.write(kBlockBytes, "new");
    must(rig->io.flush());
  }

  void expect_failure(const std::string& how) {
    const std::string content = content_of(*rig.replica);
    const std::vector<std::string> names = must(rig.disk.list(ReplicaRig::kPath));
    EXPECT_TRUE(fails_with(rig->io.flush(), path + " has been " + how));
    EXPECT_TRUE(fails_with(rig->io.write(0, bytes_of("x")), "files are gone"));
    EXPECT_FALSE(rig->io.write_at_once(0, bytes_of(std::string(kBlockBytes, 'x'))));
    EXPECT_TRUE(fails_with(rig->io.write_zeros({0, kMiB}), "files are gone"));
    EXPECT_TRUE(fails_with(rig->snapshots.remove("s"), "files are gone"));
    EXPECT_TRUE(fails_with(rig->check_sound(), "files are gone"));
    EXPECT_TRUE(same_bytes(content_of(*rig.replica), content));
    EXPECT_TRUE(fails_with(rig->close(), "files are gone"));
    EXPECT_EQ(must(rig.disk.list(ReplicaRig::kPath)), names);
  }
};

TEST_P(LostFile, FailsTheReplicaIfItIsDeleted) {
  must(rig.disk.remove(path));
  expect_failure("deleted");
}

TEST_P(LostFile, FailsTheReplicaIfACopyTakesItsPlace) {
  const std::string content = content_of(rig.disk, path);
  put_file(rig.disk, path, content);
  expect_failure("replaced");
  EXPECT_TRUE(same_bytes(content_of(rig.disk, path), content));
}

INSTANTIATE_TEST_SUITE_P(Of, LostFile,
                         testing::Values("volume.meta", "volume-head-001.img", "volume-head-001.img.map",
                                         "volume-head-001.img.meta", "volume-snap-s.img",
                                         "volume-snap-s.img.map", "volume-snap-s.img.meta"));

}  // namespace
}  // namespace drover
