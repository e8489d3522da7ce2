// The head of format 2: its journal, its write intents and its checksums.

#include <gtest/gtest.h>

#include "engine/replica/expansion.h"
#include "engine/replica/live_repair.h"
#include "tests/support/replica_rig.h"
#include "tests/support/volume_model.h"

namespace drover {
namespace {

constexpr std::uint64_t kSize = 3 * kMiB + 512;
constexpr const char* kHead = "volume-head-000.img";

// Its head holds data all over, and a checkpoint has left no write intent.
struct WrittenReplica {
  explicit WrittenReplica(std::uint64_t seed = 0, std::uint64_t size = kSize)
      : rig{size, seed}, model{Rng{1}.bytes(size)} {
    rig.write(0, model.content());
    must(rig->io.flush(++flushes));
    rig.restart(Crash::kKill);
  }

  Result<void> write(std::uint64_t offset, std::uint64_t length) {
    const std::string data = rng.bytes(length);
    model.write(offset, data);
    return rig->io.write(offset, bytes_of(data));
  }

  Result<void> trim(Range range) {
    model.write(range.begin, std::string(range.length(), '\0'));
    return rig->io.write_zeros(range);
  }

  Result<void> flush() {
    TRY(rig->io.flush(flushes + 1));
    ++flushes;
    model.flush();
    return {};
  }

  std::uint64_t syncs_of(const std::function<Result<void>()>& action) {
    const std::uint64_t before = rig.disk.syncs();
    must(action());
    return rig.disk.syncs() - before;
  }

  // Of the segment that has the present turn, and of each of its records.
  std::pair<std::string, std::vector<std::uint64_t>> records() {
    const JournalContent content =
        must(read_journal(rig.disk, {ReplicaRig::kPath, rig->catalog().volume.journal_id}));
    std::vector<std::uint64_t> offsets{0};
    for (const JournalRecord& record : content.records)
      offsets.push_back(offsets.back() + record.encoded_bytes());
    offsets.pop_back();
    return {ReplicaRig::path_of(kJournalSegments.at(content.segment)), offsets};
  }

  Result<std::string> dump() {
    const auto directory = TRY(ReplicaDirectory::open(rig.disk, ReplicaRig::kPath, {LockMode::kShared}, {}));
    std::string content(model.size(), '?');
    TRY(read_view(*TRY(directory.view_at(directory.volume().head)), 0, mutable_bytes_of(content)));
    return content;
  }

  void stop(Crash how) {
    rig.disk.crash(how);
    rig.replica.reset();
  }

  ReplicaRig rig;
  VolumeModel model;
  Rng rng{2};
  std::uint64_t flushes = 0;
};

TEST(Journal, MakesASmallFlushOneSyncAndAnEmptyOneNone) {
  WrittenReplica it;
  const auto write_and_flush = [&it](std::uint64_t offset, std::uint64_t length) {
    return it.syncs_of([&]() -> Result<void> {
      TRY(it.write(offset, length));
      return it.flush();
    });
  };
  EXPECT_EQ(write_and_flush(2 * kMiB, 8 * kKiB), 1U);
  EXPECT_EQ(it.syncs_of([&it] { return it.rig->io.flush(it.flushes); }), 0U);
  // One for its write intent, one for the data, and one for the sums.
  EXPECT_EQ(write_and_flush(0, kMiB), 3U);
  must(it.rig.snapshot("below"));
  must(it.flush());
  EXPECT_EQ(write_and_flush(kMiB, 8 * kKiB), 1U);
}

// Each way in which a change reaches the disk: held and logged, under an intent, fresh, and trimmed.
Result<void> take_every_path(WrittenReplica& it) {
  TRY(it.write(100, 9000));
  TRY(it.flush());
  TRY(it.write(4096, 4096));
  it.rig->io.tidy_after_flush();
  TRY(it.write(kSize - 700, 700));
  TRY(it.trim({kMiB - 512, kMiB + 20 * kKiB}));
  TRY(it.write(kMiB + 8 * kKiB, 4096));
  TRY(it.flush());
  TRY(it.write(0, 300 * kKiB));
  TRY(it.flush());
  TRY(it.write(2 * kMiB, 8192));
  TRY(it.rig->io.checkpoint());
  it.model.flush();
  TRY(it.write(8192, 512));
  TRY(it.trim({0, 4096}));
  return it.flush();
}

TEST(Journal, LosesNoFlushAndFailsNoReadAfterAFaultAtAnyCall) {
  constexpr std::array kFaults{0, 0, 0, EIO, ENOSPC};
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    WrittenReplica it{turn};
    it.rig.disk.fail_after(turn / kFaults.size(), kFaults.at(turn % kFaults.size()));
    std::ignore = take_every_path(it);
    if (!it.rig.disk.fault_has_struck()) return;
    it.stop(turn % kFaults.size() == 0 ? Crash::kKill : Crash::kPowerCut);
    const std::string dumped = must(it.dump());
    // Recovery is cut short too.
    it.rig.disk.die_after(turn % 12);
    std::ignore = Replica::open(it.rig.disk, ReplicaRig::kPath, {});
    it.rig.restart(Crash::kPowerCut);
    ASSERT_GE(it.rig->io.flush_number(), it.flushes);
    ASSERT_TRUE(it.model.settle_on(dumped));
    ASSERT_TRUE(it.model.settle_on(content_of(*it.rig.replica)));
  }
}

TEST(Journal, GoesRoundAndKeepsEveryFlush) {
  WrittenReplica it;
  for (int round = 0; round < 3; ++round) {
    // More than a segment holds, and between the flushes more than is held in memory.
    for (int count = 0; count < 100; ++count) {
      for (std::uint64_t writes = count % 40 == 0 ? 20 : 1; writes > 0; --writes)
        must(it.write(round_down(it.rng.below(kSize - 128 * kKiB), 512), 100 * kKiB));
      must(it.flush());
    }
    it.rig.restart(Crash::kPowerCut);
    ASSERT_TRUE(same_bytes(content_of(*it.rig.replica), it.model.content()));
    ASSERT_EQ(it.rig->io.flush_number(), it.flushes);
  }
  must(it.rig->close());
  for (const char* segment : kJournalSegments)
    EXPECT_LE(content_of(it.rig.disk, ReplicaRig::path_of(segment)).size(), 32 * kKiB);
}

TEST(Journal, TakesOverwritesOnAFullDisk) {
  WrittenReplica it;
  it.rig.disk.set_free_bytes(0);
  for (std::uint64_t count = 0; count < 40; ++count) {
    must(it.write(count * 64 * kKiB, count % 8 == 0 ? 256 * kKiB : 16 * kKiB));
    must(it.flush());
  }
  it.rig.restart(Crash::kPowerCut);
  EXPECT_TRUE(same_bytes(content_of(*it.rig.replica), it.model.content()));
}

// The checkpoint record grows with each range, and passes through the size of a whole segment.
TEST(Journal, TakesScatteredOverwritesOnAFullDisk) {
  constexpr std::uint64_t kPlaces = 2200;
  constexpr std::uint64_t kStride = 2 * kMiB;
  ReplicaRig rig{kPlaces * kStride};
  const std::string block(kBlockBytes, 'x');
  for (std::uint64_t place = 0; place < kPlaces; ++place) rig.write(place * kStride, block);
  must(rig->io.with_chain([](LiveChain& chain) -> Result<void> {
    JournaledHead& head = *chain.journaled_head();
    TRY(head.expire_recent_writes(TRY(head.expire_recent_writes(0, 0)), 0));
    return head.checkpoint(Checkpoint::kFinal);
  }));
  rig.restart(Crash::kKill);
  rig.disk.set_free_bytes(0);
  for (std::uint64_t place = 0; place < kPlaces; ++place) {
    rig.write(place * kStride, block);
    ASSERT_TRUE(rig->io.flush()) << place;
  }
}

TEST(Journal, ShowsALostLastRecordByItsNumberAndRefusesALostMiddleOne) {
  for (const bool is_last : {true, false}) {
    WrittenReplica it;
    must(it.write(0, 4096));
    must(it.flush());
    must(it.write(kMiB, 4096));
    must(it.flush());
    const auto [path, offsets] = it.records();
    it.rig.disk.flip_bit(path, offsets.at(is_last ? 2 : 1) + 20);
    it.stop(Crash::kPowerCut);
    const auto opened = Replica::open(it.rig.disk, ReplicaRig::kPath, {});
    if (is_last) {
      EXPECT_EQ((*opened)->io.flush_number(), it.flushes - 1);
    } else {
      EXPECT_TRUE(fails_with(opened, "fails its checksum"));
      EXPECT_TRUE(fails_with(it.dump(), "fails its checksum"));
    }
  }
}

TEST(Journal, LosesOnlyTheBlockWhoseCopyIsDamagedAndNeverGivesItsOldVersion) {
  std::set<bool> outcomes;
  for (std::uint64_t seed = 0; seed < 12; ++seed) {
    WrittenReplica it{seed};
    must(it.write(0, 8192));
    must(it.flush());
    must(it.write(kMiB, 4096));
    must(it.flush());
    const auto [path, offsets] = it.records();
    it.rig.disk.flip_bit(path, offsets.at(1) + kBlockBytes + 5);
    it.rig.restart(Crash::kPowerCut);
    std::string seen = it.model.content();
    must(it.rig->io.read(kBlockBytes, mutable_bytes_of(seen).subspan(kBlockBytes)));
    std::string first(kBlockBytes, '?');
    const IoOutcome read = it.rig->io.read(0, mutable_bytes_of(first));
    ASSERT_TRUE(read || read.is_damaged());
    if (read) seen.replace(0, kBlockBytes, first);
    ASSERT_TRUE(same_bytes(seen, it.model.content()));
    outcomes.insert(read.is_damaged());
  }
  EXPECT_EQ(outcomes.size(), 2U);
}

TEST(Journal, NoticesThatTheHeadsMapHasLostItsLastRecord) {
  ReplicaRig rig{kSize};
  rig.write(0, "flushed");
  must(rig->io.checkpoint());
  const std::string map = ReplicaRig::path_of(map_path_of(kHead));
  rig.disk.flip_bit(map, content_of(rig.disk, map).size() - 1);
  rig.disk.crash(Crash::kPowerCut);
  rig.replica.reset();
  EXPECT_TRUE(fails_with(Replica::open(rig.disk, ReplicaRig::kPath, {}), "lacks records that were flushed"));
}

TEST(Journal, ExpansionTakesNoLostRecordOfTheHeadsMapForATornOne) {
  ReplicaRig rig{kSize};
  must(rig->io.checkpoint());  // The flush then goes to the journal, and the expansion writes the map.
  rig.write(0, "flushed");
  must(rig->io.flush(1));
  rig.disk.spoil_next_write(BadWrite::kLost, ".map");
  must(expand_replica(rig->layers, 2 * kSize));
  must(rig->io.flush(2));
  rig.restart(Crash::kPowerCut);
  EXPECT_EQ(content_of(*rig.replica).substr(0, 7), "flushed");
}

TEST(Journal, KeepsBlocksThatWereBeingOverwrittenUnsettledUntilANumberedFlush) {
  WrittenReplica it;
  must(it.write(0, kMiB));
  const auto unsettled = [&it] {
    std::size_t count = 0;
    must(it.rig->io.with_chain([&count](LiveChain& chain) {
      count = chain.journaled_head()->unsettled_in({0, kSize}).size();
      return Result<void>{};
    }));
    return count;
  };
  it.rig.restart(Crash::kKill);
  must(it.rig->close());
  it.rig.restart(Crash::kPowerCut);
  EXPECT_EQ(unsettled(), kMiB / kBlockBytes);
  must(it.flush());
  it.rig.restart(Crash::kPowerCut);
  EXPECT_EQ(unsettled(), 0U);
  EXPECT_TRUE(same_bytes(content_of(*it.rig.replica), it.model.content()));
}

TEST(CheckedReads, FailOnDamageInAnyFileUntilItIsRepaired) {
  const std::string image = Rng{3}.bytes(8 * kBlockBytes);
  const std::vector<std::pair<std::string, std::uint64_t>> places{
      {"/backing", 5},
      {"/replica/backing.sums", 8},
      {"/replica/volume-snap-a.img", kBlockBytes + 5},
      {"/replica/volume-snap-a.img.sums", 16},
      {"/replica/volume-head-001.img", 2 * kBlockBytes + 5},
      {"/replica/volume-head-001.img.sums", 24}};
  for (std::size_t index = 0; index < places.size(); ++index) {
    SCOPED_TRACE(places[index].first);
    ReplicaRig rig{kSize, 0, image};
    rig.write(kBlockBytes, "sealed");
    must(rig.snapshot("a"));
    rig.write(2 * kBlockBytes, "in the head");
    const std::string right = content_of(*rig.replica);
    must(rig->close());
    rig.restart(Crash::kKill);
    rig.disk.flip_bit(places[index].first, places[index].second);

    const Range block = Range::at(index / 2 * kBlockBytes, kBlockBytes);
    std::string sector(512, '?');
    EXPECT_TRUE(rig->io.read(block.begin + 1024, mutable_bytes_of(sector)).is_damaged());
    // It would give the rest of the block a fresh checksum.
    EXPECT_TRUE(rig->io.write(block.begin + 1024, bytes_of(sector)).is_damaged());
    EXPECT_EQ(must(repair_live_blocks(rig->layers, block, {})).repaired_blocks, 0U);
    const Range all{0, 8 * kBlockBytes};
    EXPECT_EQ(must(repair_live_blocks(rig->layers, all, bytes_of(right).first(all.end))).repaired_blocks, 1U);
    rig.restart(Crash::kPowerCut);
    EXPECT_TRUE(same_bytes(content_of(*rig.replica), right));
  }
}

TEST(CheckedReads, StayRightWhenThePowerIsCutAtAnyCallOfARepair) {
  const std::string right = Rng{3}.bytes(3 * kBlockBytes);
  const auto repair = [&right](ReplicaRig& rig) {
    return repair_live_blocks(rig->layers, {0, right.size()}, bytes_of(right));
  };
  for (std::uint64_t turn = 0;; ++turn) {
    SCOPED_TRACE("turn " + std::to_string(turn));
    ReplicaRig rig{right.size(), turn};
    rig.write(0, right);
    must(rig.snapshot("a"));
    rig.write(2 * kBlockBytes, right.substr(2 * kBlockBytes));
    must(rig->close());
    rig.restart(Crash::kKill);
    rig.disk.flip_bit("/replica/volume-snap-a.img", 5);
    rig.disk.flip_bit("/replica/volume-snap-a.img.sums", 16);
    rig.disk.flip_bit("/replica/volume-head-001.img", 2 * kBlockBytes + 5);
    rig.disk.die_after(turn / 6);
    const bool is_repaired = static_cast<bool>(repair(rig));
    rig.restart(Crash::kPowerCut);
    for (std::uint64_t offset = 0; offset < right.size(); offset += kBlockBytes) {
      std::string block(kBlockBytes, '?');
      const IoOutcome read = rig->io.read(offset, mutable_bytes_of(block));
      ASSERT_TRUE(read ? block == right.substr(offset, kBlockBytes) : read.is_damaged() && !is_repaired)
          << offset;
    }
    must(repair(rig));
    ASSERT_TRUE(same_bytes(content_of(*rig.replica), right));
    if (is_repaired) break;
  }
}

TEST(CheckedReads, StillFailOnDamageThatAFailedWriteHasNotReplaced) {
  WrittenReplica it;
  must(it.write(0, kMiB));
  it.rig.disk.flip_bit(ReplicaRig::path_of(kHead), 100);
  it.rig.disk.fail_after(0, EIO);
  EXPECT_FALSE(it.write(0, 2 * kBlockBytes));
  std::vector<std::byte> block(kBlockBytes);
  EXPECT_TRUE(it.rig->io.read(0, block).is_damaged());
  EXPECT_TRUE(it.rig->io.read(kBlockBytes, block));
}

TEST(CheckedReads, TakeAMissingChecksumForDamageThatOnlyNeedsAccepting) {
  WrittenReplica it;
  must(it.rig->close());
  must(must(it.rig.disk.open(ReplicaRig::path_of(sums_path_of(kHead)), OpenMode::kWrite))->punch({8, 16}));
  it.rig.restart(Crash::kKill);
  EXPECT_EQ(must(check_head(it.rig->io, {0, kSize}, {})).damaged, (std::vector<Range>{{0, kBlockBytes}}));
  EXPECT_EQ(must(repair_live_blocks(it.rig->layers, {0, kBlockBytes}, {})).repaired_blocks, 1U);
  EXPECT_TRUE(same_bytes(content_of(*it.rig.replica), it.model.content()));
}

TEST(Records, ShowAFlippedBitThatChangesAValue) {
  ReplicaRig rig{kSize};
  must(rig.snapshot("a"));
  must(rig->close());
  rig.replica.reset();
  for (const char* name : {"volume.meta", "volume-snap-a.img.meta"}) {
    const std::string path = ReplicaRig::path_of(name);
    const std::string right = content_of(rig.disk, path);
    std::string wrong = right;
    wrong[right.find("Id\":\"") + 5] ^= 1;
    must(replace_file(rig.disk, path, wrong));
    EXPECT_TRUE(fails_with(load_catalog(rig.disk, ReplicaRig::kPath), std::string{name} + " is damaged"));
    must(replace_file(rig.disk, path, "\xef\xbb\xbf " + right + "\r\n"));
    must(load_catalog(rig.disk, ReplicaRig::kPath));
  }
}

TEST(RecentWritesSet, ForgetsOnlyWhatWasThereAtTheCallBefore) {
  RecentWrites recent{{}, 0};
  recent.add({0, kBlockBytes});
  const std::uint64_t generation = recent.expire(0, 5);
  recent.add(Range::at(kGiB, kBlockBytes));
  EXPECT_EQ(recent.ranges().size(), 2U);
  recent.expire(generation, 6);
  recent.expire(generation, 7);  // A repeated call.
  EXPECT_EQ(recent.ranges(), (std::vector{Range::at(kGiB, 64 * kKiB)}));
  EXPECT_EQ(recent.since(), 6U);
}

TEST(RecentWritesSet, GrowsCoarserAndLeavesNoWriteOut) {
  RecentWrites recent{{}, 0};
  constexpr std::uint64_t kWrites = 40'000;
  for (std::uint64_t index = 0; index < kWrites; ++index)
    recent.add(Range::at(index * index * kBlockBytes, kBlockBytes));
  RangeSet all;
  for (const Range range : recent.ranges()) all.assign(range, true);
  EXPECT_LE(all.size(), 16384U);
  for (std::uint64_t index = 0; index < kWrites; ++index)
    ASSERT_TRUE(covers(all, Range::at(index * index * kBlockBytes, kBlockBytes))) << index;
}

}  // namespace
}  // namespace drover
