#pragma once

#include <atomic>
#include <map>

#include "engine/head/backlog.h"
#include "engine/head/head.h"
#include "engine/head/journal_replay.h"
#include "engine/head/write_intents.h"
#include "engine/layer/space_reserve.h"
#include "sparse/base/time.h"

namespace drover {

// A head of format 2. Every block has a checksum, and a small flush syncs only the journal.
//
// A block's data and its checksum cannot reach the disk at the same instant. So the data in the head's file
// is overwritten only once the journal has either the new block or a write intent for its region. Until then
// a small write is held in memory.
//
// Lock order: flush_mutex_, release_mutex_, `changing`, journal_mutex_, mutex_.
class JournaledHead final : public Head {
 public:
  // The journal's turn must have ended. The first flush then makes a checkpoint.
  JournaledHead(std::unique_ptr<WritableLayer> layer, std::uint64_t number, std::shared_ptr<Journal> journal,
                HeadState state, SpaceReserve& reserve);

  Result<void> read(std::uint64_t offset, MutableBytes into, ReadFrom from) override;
  std::optional<IoOutcome> apply(const HeadChange& change, ReadFrom from) override;
  Result<void> prepare(const HeadChange& change) override;
  // A numbered flush comes only after any resync, so it accepts the blocks that are still unsettled.
  Result<void> flush(std::uint64_t flush_number) override;
  Result<void> checkpoint(Checkpoint kind) override;
  // Puts the blocks that the last flush has logged in their places, for a caller that has answered that
  // flush. Otherwise the next flush or checkpoint does so.
  Result<void> tidy_after_flush();

  // As the fields of ReplicaInfo.
  struct Status {
    std::uint64_t flush_number = 0;
    bool has_unsettled_blocks = false;
    bool is_new = false;
  };
  Status status();
  // The highest that is durable.
  std::uint64_t flush_number() const { return durable_number_; }
  // Whether a flush has changed the head since the last checkpoint.
  bool has_logged_changes() const { return has_logged_changes_; }
  // Whole blocks, and the flush since which they cover every write.
  std::pair<std::vector<Range>, std::uint64_t> recent_writes();
  // As RecentWrites::expire(). It is the head's only timer, so it also checkpoints now and then.
  Result<std::uint64_t> expire_recent_writes(std::uint64_t generation, std::uint64_t flush_number);

  // What reads of consecutive data blocks should give. An unsettled block counts as it is.
  Result<void> load_sums(std::uint64_t offset, std::span<std::uint64_t> into);
  UnsettledBlocks unsettled_in(Range blocks);
  // Reads are checked against cached sums, which would hide damage to their file until a restart.
  Result<void> repair_stored_sums(Range blocks) { return sums_.repair_file(layer().sums(), blocks); }
  // For a head that has come from format 1. The first takes the missing sums of some data blocks, and the
  // second records that none is left.
  Result<void> take_missing_sums(Range blocks);
  Result<void> mark_sums_complete();

 private:
  struct HeldBlock {
    std::uint64_t sum = 0;
    std::string data;
    std::uint64_t hold = 0;  // The same for versions that have replaced each other in memory.
  };
  using HeldBlocks = std::map<std::uint64_t, std::shared_ptr<const HeldBlock>>;  // By offset.
  using Sums = absl::InlinedVector<std::uint64_t, 8>;
  enum class Intents : std::uint8_t { kClearQuiet, kClearAll };

  bool has_room_for(const HeadChange& change) const REQUIRES(mutex_);
  IoOutcome write_to_files(const HeadChange& change, const Sums& sums, bool holds);
  Result<void> store_sums_of_overwritten(const HeadChange& change);
  void note_applied(const HeadChange& change, const Sums& sums, bool holds) REQUIRES(mutex_);
  void drop_from_memory(Range blocks) REQUIRES(mutex_);
  Result<void> write_blocks(const HeldBlocks& blocks);
  Result<void> store_intents(std::span<const Range> ranges);
  Result<void> release_held_blocks();
  Result<void> append(JournalRecord record) REQUIRES(flush_mutex_);
  Result<void> write_back() REQUIRES(flush_mutex_);
  Result<void> settle() REQUIRES(flush_mutex_);
  Result<void> make_checkpoint(Checkpoint kind, Intents intents) REQUIRES(flush_mutex_);
  Result<void> sync_files(Checkpoint kind, Intents intents, std::uint64_t flush_number)
      REQUIRES(flush_mutex_);
  Result<void> begin_turn(std::uint64_t flush_number, MapEnd map_end) REQUIRES(flush_mutex_);
  Result<void> fail_for_good_unless_full(const Result<void>& outcome);
  bool journal_needs_checkpoint();

  const std::uint64_t number_;
  SpaceReserve& reserve_;
  SumCache sums_;
  std::atomic<std::uint64_t> durable_number_;
  std::atomic<bool> has_logged_changes_ = false;
  std::atomic<bool> has_blocks_in_memory_;  // Held or unsettled ones.

  Mutex flush_mutex_;
  Clock::time_point checkpointed_at_ GUARDED_BY(flush_mutex_) = monotonic_now();
  // The journal has them and the head's file does not, so the journal's turn must not end.
  HeldBlocks logged_ GUARDED_BY(flush_mutex_);
  std::uint64_t bytes_since_writeback_ GUARDED_BY(flush_mutex_) = 0;
  Mutex release_mutex_;
  Mutex journal_mutex_;
  const std::shared_ptr<Journal> journal_ GUARDED_BY(journal_mutex_);

  Mutex mutex_;
  Backlog backlog_ GUARDED_BY(mutex_);
  // Newer than the files and the backlog.
  HeldBlocks held_ GUARDED_BY(mutex_);
  std::uint64_t holds_ GUARDED_BY(mutex_) = 0;
  UnsettledBlocks unsettled_ GUARDED_BY(mutex_);
  WriteIntents intents_ GUARDED_BY(mutex_);
  RecentWrites recent_ GUARDED_BY(mutex_);
  std::uint64_t wanted_number_ GUARDED_BY(mutex_);
  bool has_changed_since_timer_ GUARDED_BY(mutex_) = false;
  bool is_at_rest_ GUARDED_BY(mutex_) = false;  // A checkpoint would store nothing new.
};

}  // namespace drover
