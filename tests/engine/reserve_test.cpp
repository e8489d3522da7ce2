// A replica on a disk that is down to the reserve that it was told to leave.
#include "tests/support/replica_rig.h"

namespace drover {
namespace {

constexpr std::uint64_t kReserve = 4 * kMiB;

struct Reserve : testing::Test {
  ReplicaRig rig{16 * kMiB};
  Rng rng{1};

  // The restart also drops whatever credit the replica had.
  void leave_free(std::uint64_t bytes) {
    must(rig->io.flush());
    rig.options.reserve_bytes = kReserve;
    rig.restart(Crash::kKill);
    rig.disk.set_free_bytes(bytes);
  }

  std::uint64_t free_bytes() { return must(rig.disk.free_bytes("/")); }
};

testing::AssertionResult lacks_space(const Result<void>& outcome) {
  if (!outcome && outcome.error().code() != ErrorCode::kNoSpace)
    return testing::AssertionFailure() << outcome.error().message();
  return fails_with(outcome, "down to its reserve of 4 MiB: No space left on device");
}

TEST_F(Reserve, StopsWritesThatAllocateAndNoOthers) {
  rig.write(kMiB, rng.bytes(kMiB));
  must(rig.snapshot("below"));
  rig.write(0, rng.bytes(kMiB));
  leave_free(kReserve - kMiB);
  const std::string before = content_of(*rig.replica);
  EXPECT_TRUE(lacks_space(rig->io.write(kMiB - 4096, bytes_of(rng.bytes(8192)))));
  EXPECT_TRUE(lacks_space(rig->io.write(kMiB + 1, bytes_of("x"))));
  EXPECT_TRUE(lacks_space(rig->io.write_zeros({kMiB, 2 * kMiB}, Space::kKeepAllocated)));
  EXPECT_TRUE(same_bytes(content_of(*rig.replica), before));
  EXPECT_EQ(free_bytes(), kReserve - kMiB);

  rig.write(100, rng.bytes(8192));
  must(rig->io.write_zeros({kMiB + 512, kMiB + 20'000}));
  must(rig->io.flush());
  must(rig.snapshot("above"));
  rig.disk.set_free_bytes(kReserve + kMiB);
  rig.write(8 * kMiB, rng.bytes(kMiB / 2));
}

TEST_F(Reserve, IsLeftByAGuestThatWritesUntilItFails) {
  leave_free(kReserve + 2 * kMiB);
  std::uint64_t offset = 0;
  while (rig->io.write(offset, bytes_of(rng.bytes(64 * kKiB)))) offset += 64 * kKiB;
  // The checksums take one block, so the last write does not fit.
  EXPECT_EQ(offset, 2 * kMiB - 64 * kKiB);
  EXPECT_EQ(free_bytes(), kReserve + 64 * kKiB - kBlockBytes);
}

TEST_F(Reserve, StopsAClone) {
  ReplicaRig source{16 * kMiB};
  source.write(0, rng.bytes(6 * kMiB));
  must(source.snapshot("s"));
  leave_free(kReserve + 3 * kMiB);
  EXPECT_TRUE(lacks_space(rig.clone(*must(source->reader.open_snapshot("s", Backing::kTakeIn)), "s")));
  EXPECT_GE(free_bytes(), kReserve);
  rig.disk.set_free_bytes(kReserve + 16 * kMiB);
  must(rig.clone(*must(source->reader.open_snapshot("s", Backing::kTakeIn)), "s"));
  EXPECT_TRUE(same_bytes(content_of(*rig.replica), content_of(*source.replica)));
}

TEST_F(Reserve, LetsALazyCloneReadWhatItCannotKeep) {
  leave_free(kReserve - kMiB);
  NewBase base{{"id", "s", "source-id", kMiB}, 16 * kMiB};
  base.map.assign({0, kMiB}, BlockState::kData);
  rig->layers.read_bases_with([](const VolumeRecord&) -> BaseReader {
    return [](std::span<const Range>, MutableBytes into, const std::stop_token&) {
      std::ranges::fill(into, std::byte{'b'});
      return Result<void>{};
    };
  });
  must(rig->base.create({"s", "id"}, {}, base));
  std::string seen(kBlockBytes, '?');
  // A slow fetch is answered with kNotFound, and asked for again.
  for (Result<void> read = cancelled(); !read;) {
    read = rig->io.read(0, mutable_bytes_of(seen));
    ASSERT_TRUE(read || read.error().code() == ErrorCode::kNotFound);
  }
  EXPECT_EQ(seen, std::string(kBlockBytes, 'b'));
  EXPECT_EQ(rig->base.get()->progress().done, 0U);
}

TEST_F(Reserve, IsThereForAPurge) {
  rig.write(0, rng.bytes(6 * kMiB));
  must(rig.snapshot("old"));
  rig.write(3 * kMiB, rng.bytes(6 * kMiB));
  must(rig.snapshot("new"));
  const std::string expected = content_of(*rig.replica);
  leave_free(kReserve - kMiB);
  must(rig->snapshots.remove("old"));
  must(purge_replica(rig->layers, {}));
  EXPECT_EQ(rig->catalog().layers.size(), 2U);
  EXPECT_TRUE(same_bytes(content_of(*rig.replica), expected));
  rig.write(12 * kMiB, rng.bytes(kMiB));
}

TEST(DiskReserve, CountsWritesThatAreUnderWayAndThoseOfOtherProcesses) {
  SimulatedDisk disk;
  disk.set_free_bytes(kReserve + kMiB);
  DiskReserve reserve{disk, "/", kReserve};
  {
    const DiskReserve::Claim first = must(reserve.claim(kMiB));
    EXPECT_FALSE(reserve.claim(kBlockBytes));
    EXPECT_TRUE(first.confirm());
    put_file(disk, "/other", std::string(2 * kMiB, 'x'));
    EXPECT_TRUE(lacks_space(first.confirm()));
  }
  must(disk.remove("/other"));
  EXPECT_TRUE(reserve.claim(kMiB));
}

TEST(DiskReserve, SeldomMeasuresARoomyDisk) {
  SimulatedDisk disk;
  DiskReserve reserve{disk, "/", kReserve};
  for (int write = 0; write < 100'000; ++write) must(must(reserve.claim(kBlockBytes)).confirm());
  EXPECT_LT(disk.free_space_queries(), 10'000U);
}

}  // namespace
}  // namespace drover
