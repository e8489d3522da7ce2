#include "engine/head/journaled_head.h"

#include <algorithm>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr std::uint64_t kLargestHeldWriteBytes = 128 * kKiB;
constexpr std::size_t kMaxHeldBlocks = 256;
// The disk takes the logged blocks in batches, or one flush would wait for a whole turn's at the checkpoint.
constexpr std::uint64_t kWritebackBytes = kMiB;
// A region that is always being written to never goes quiet.
constexpr Duration kCheckpointInterval = std::chrono::seconds{30};
// More are stored as one range, which only makes a recovery read more.
constexpr std::size_t kMaxStoredIntents = 32768;

bool can_be_held(const HeadChange& change) {
  return change.zeros.empty() && change.blocks.length() <= kLargestHeldWriteBytes;
}

// Calls `visit(offset, block)` for each block of `data`.
template <class Visitor>
void for_each_block(std::uint64_t offset, Bytes data, Visitor visit) {
  for (std::uint64_t done = 0; done < data.size(); done += kBlockBytes)
    visit(offset + done, data.subspan(done, std::min(kBlockBytes, data.size() - done)));
}

template <class Map>
auto entries_in(Map& by_offset, Range blocks) {
  return std::ranges::subrange{by_offset.lower_bound(blocks.begin), by_offset.lower_bound(blocks.end)};
}

// The runs of neighbouring blocks.
template <class Map>
std::vector<Range> runs_of(const Map& by_offset) {
  std::vector<Range> runs;
  for (const auto& [offset, block] : by_offset) {
    if (runs.empty() || runs.back().end != offset) runs.push_back({offset, offset});
    runs.back().end += kBlockBytes;
  }
  return runs;
}

void add_entries(JournalRecord& record, std::span<const Range> ranges, JournalEntry::Kind kind, bool as_one) {
  if (as_one && !ranges.empty())
    return record.entries.push_back({{ranges.front().begin, ranges.back().end}, kind});
  for (const Range range : ranges) record.entries.push_back({range, kind});
}

// On a full disk the journal cannot grow, and a brief record names one range in place of many.
Result<void> store_in_full_or_briefly(const std::function<Result<void>(bool is_brief)>& store) {
  Result<void> stored = store(false);
  return !stored && stored.error().code() == ErrorCode::kNoSpace ? store(true) : stored;
}

}  // namespace

JournaledHead::JournaledHead(std::unique_ptr<WritableLayer> layer, std::uint64_t number,
                             std::shared_ptr<Journal> journal, HeadState state, SpaceReserve& reserve)
    : Head{std::move(layer)},
      number_{number},
      reserve_{reserve},
      durable_number_{state.flush_number},
      has_blocks_in_memory_{!state.unsettled.empty()},
      journal_{std::move(journal)},
      unsettled_{std::move(state.unsettled)},
      recent_{std::move(state.recent), state.recent_since},
      wanted_number_{state.flush_number} {
  this->layer().before_syncing_sums([this] { return sums_.write_back(); });
}

// Reading.

Result<void> JournaledHead::read(std::uint64_t offset, MutableBytes into, ReadFrom from) {
  const auto read_checked = [&](Range range) -> Result<void> {
    if (range.empty()) return {};
    const MutableBytes part = into.subspan(range.begin - offset, range.length());
    TRY(read_file(layer().file(), range.begin, part, from));
    return verify_blocks(sums_, layer().sums(), layer().file(), range.begin, part, from);
  };
  Range rest = Range::at(offset, into.size());
  if (!has_blocks_in_memory_) return read_checked(rest);
  // Memory first: a block leaves it only once the files have it.
  MutexLock lock{mutex_};
  const auto held = entries_in(held_, rest);
  HeldBlocks in_memory{held.begin(), held.end()};
  for (const auto& [at, block] : entries_in(unsettled_, rest)) in_memory.emplace(at, nullptr);
  lock.unlock();
  for (const auto& [at, block] : in_memory) {
    TRY(read_checked({rest.begin, at}));
    const MutableBytes part = into.subspan(at - offset, std::min(kBlockBytes, rest.end - at));
    if (block) copy_bytes(bytes_of(block->data), part);
    if (!block) TRY(read_file(layer().file(), at, part, from));
    rest.begin = at + part.size();
  }
  return read_checked(rest);
}

Result<void> JournaledHead::load_sums(std::uint64_t offset, std::span<std::uint64_t> into) {
  TRY(sums_.load(layer().sums(), offset, into, ReadFrom::kAnywhere));
  const Range blocks = Range::at(offset, into.size() * kBlockBytes);
  const MutexLock lock{mutex_};
  for (const auto& [at, block] : entries_in(unsettled_, blocks))
    into[(at - offset) / kBlockBytes] = block.actual_sum;
  for (const auto& [at, block] : entries_in(held_, blocks)) into[(at - offset) / kBlockBytes] = block->sum;
  return {};
}

UnsettledBlocks JournaledHead::unsettled_in(Range blocks) {
  const MutexLock lock{mutex_};
  const auto found = entries_in(unsettled_, blocks);
  UnsettledBlocks unsettled{found.begin(), found.end()};
  std::erase_if(unsettled, [this](const auto& each) REQUIRES(mutex_) { return held_.contains(each.first); });
  return unsettled;
}

// Writing.

bool JournaledHead::has_room_for(const HeadChange& change) const {
  return held_.size() + change.blocks.length() / kBlockBytes <= kMaxHeldBlocks;
}

std::optional<IoOutcome> JournaledHead::apply(const HeadChange& change, ReadFrom from) {
  Sums sums;
  for (const HeadChange::Write& write : change.writes) {
    const Result<void> reserved = sums_.reserve(layer().sums(), write.blocks(), from);
    if (!reserved && from == ReadFrom::kMemory) return std::nullopt;
    if (!reserved) return IoOutcome::rejected(reserved.error());
  }
  MutexLock lock{mutex_};
  const bool overwrites = !change.overwritten.empty() && intents_.begin_write(change.overwritten);
  const bool holds = !change.overwritten.empty() && !overwrites;
  if (holds && !(can_be_held(change) && has_room_for(change))) return std::nullopt;
  recent_.add(change.blocks);
  lock.unlock();

  for (const HeadChange::Write& write : change.writes)
    for_each_block(write.offset, write.data,
                   [&sums](std::uint64_t at, Bytes block) { sums.push_back(sum_of_block(at, block)); });
  IoOutcome outcome = write_to_files(change, sums, holds);
  lock.lock();
  if (outcome) note_applied(change, sums, holds);
  if (overwrites) intents_.end_write(change.overwritten);
  return outcome;
}

IoOutcome JournaledHead::write_to_files(const HeadChange& change, const Sums& sums, bool holds) {
  TRY_OR_REJECT(write_fresh_blocks(change));
  if (const Result<void> written = holds ? Result<void>{} : overwrite_blocks(change); !written) {
    TRY(layer().fail_for_good_if(store_sums_of_overwritten(change)));
    return written.error();
  }
  std::span<const std::uint64_t> rest = sums;
  for (const HeadChange::Write& write : change.writes) {
    const auto own = rest.first(blocks_in(write.data.size()));
    if (write.is_fresh || !holds)
      TRY(layer().fail_for_good_if(sums_.store(layer().sums(), write.offset, own)));
    rest = rest.subspan(own.size());
  }
  update_map(change);
  return IoOutcome::applied();
}

// After a write that has failed, and may have reached any of its blocks. The others keep their sums, or
// damage to them would get a fresh one.
Result<void> JournaledHead::store_sums_of_overwritten(const HeadChange& change) {
  for (const HeadChange::Write& write : change.writes) {
    if (write.is_fresh) continue;
    std::string content(write.data.size(), '\0');
    TRY(layer().file().read(write.offset, mutable_bytes_of(content)));
    std::vector<BlockSum> reached;
    for_each_block(write.offset, write.data, [&](std::uint64_t at, Bytes block) {
      if (content.compare(at - write.offset, block.size(), text_of(block)) == 0)
        reached.push_back({at, sum_of_block(at, block)});
    });
    for (const BlockSum& block : reached) TRY(sums_.store(layer().sums(), block.offset, {&block.sum, 1}));
  }
  const MutexLock lock{mutex_};
  backlog_.overflow();
  return {};
}

void JournaledHead::note_applied(const HeadChange& change, const Sums& sums, bool holds) {
  has_changed_since_timer_ = true;
  is_at_rest_ = false;
  if (!holds) drop_from_memory(change.blocks);
  std::span<const std::uint64_t> rest = sums;
  for (const HeadChange::Write& write : change.writes) {
    const auto own = rest.first(blocks_in(write.data.size()));
    rest = rest.subspan(own.size());
    if (write.is_fresh || !holds) {
      backlog_.add_data(write.offset, write.data, own);
      continue;
    }
    for (std::size_t index = 0; index < own.size(); ++index) {
      std::shared_ptr<const HeldBlock>& held = held_[write.offset + index * kBlockBytes];
      held = std::make_shared<HeldBlock>(
          own[index], std::string{text_of(write.data).substr(index * kBlockBytes, kBlockBytes)},
          held ? held->hold : ++holds_);
    }
    has_blocks_in_memory_ = true;
  }
  if (!change.zeros.empty()) backlog_.add_zeros(change.zeros);
}

void JournaledHead::drop_from_memory(Range blocks) {
  if (!has_blocks_in_memory_) return;
  held_.erase(held_.lower_bound(blocks.begin), held_.lower_bound(blocks.end));
  unsettled_.erase(unsettled_.lower_bound(blocks.begin), unsettled_.lower_bound(blocks.end));
  has_blocks_in_memory_ = !held_.empty() || !unsettled_.empty();
}

Result<void> JournaledHead::prepare(const HeadChange& change) {
  const auto make_way = [&]() -> Result<void> {
    if (!can_be_held(change)) return store_intents(change.overwritten);
    MutexLock lock{mutex_};
    const bool has_room = has_room_for(change);
    lock.unlock();
    return has_room ? Result<void>{} : release_held_blocks();
  };
  MutexLock lock{mutex_};
  const bool has_too_many = intents_.is_over_limit();
  lock.unlock();
  if (!has_too_many && !journal_needs_checkpoint()) {
    if (Result<void> made = make_way(); made || made.error().code() != ErrorCode::kNoSpace) return made;
  }
  TRY(reserve_.with_room([this] {
    const MutexLock flushing{flush_mutex_};
    return make_checkpoint(Checkpoint::kRoutine, Intents::kClearAll);
  }));
  return make_way();
}

Result<void> JournaledHead::store_intents(std::span<const Range> ranges) {
  const MutexLock appending{journal_mutex_};
  MutexLock lock{mutex_};
  const std::vector<Range> missing = intents_.missing_for(ranges);
  lock.unlock();
  if (missing.empty()) return {};
  TRY(store_in_full_or_briefly([&](bool is_brief) REQUIRES(journal_mutex_) {
    JournalRecord record;
    add_entries(record, missing, JournalEntry::Kind::kIntent, is_brief);
    return fail_for_good_unless_full(journal_->append(std::move(record)));
  }));
  lock.lock();
  intents_.add(missing);
  is_at_rest_ = false;
  return {};
}

Result<void> JournaledHead::write_blocks(const HeldBlocks& blocks) {
  for (const Range run : runs_of(blocks)) {
    std::string data;
    data.reserve(run.length());
    Sums sums;
    for (const auto& [offset, block] : entries_in(blocks, run)) {
      data += block->data;
      sums.push_back(block->sum);
    }
    // On a full disk they stay in memory, where reads find them.
    TRY(fail_for_good_unless_full(layer().file().write(run.begin, bytes_of(data))));
    TRY(layer().fail_for_good_if(sums_.store(layer().sums(), run.begin, sums)));
  }
  return {};
}

// One write intent record lets all of them go to the files.
Result<void> JournaledHead::release_held_blocks() {
  const MutexLock releasing{release_mutex_};
  MutexLock lock{mutex_};
  const std::vector<Range> runs = runs_of(held_);
  lock.unlock();
  TRY(store_intents(runs));
  for (const Range run : runs) {
    const RangeLocks::Guard guard{changing, run};
    MutexLock inner{mutex_};
    const auto found = entries_in(held_, run);
    const HeldBlocks blocks{found.begin(), found.end()};
    if (blocks.empty() || !intents_.begin_write({&run, 1})) continue;
    inner.unlock();
    const Result<void> written = write_blocks(blocks);
    inner.lock();
    intents_.end_write({&run, 1});
    TRY(written);
    for (const auto& [offset, block] : blocks) {
      backlog_.add_data(offset, bytes_of(block->data), {&block->sum, 1});
      drop_from_memory(Range::at(offset, kBlockBytes));
    }
  }
  return {};
}

// Flushing.

Result<void> JournaledHead::fail_for_good_unless_full(const Result<void>& outcome) {
  return outcome || outcome.error().code() == ErrorCode::kNoSpace ? outcome
                                                                  : layer().fail_for_good_if(outcome);
}

bool JournaledHead::journal_needs_checkpoint() {
  const MutexLock appending{journal_mutex_};
  return journal_->needs_checkpoint();
}

Result<void> JournaledHead::flush(std::uint64_t flush_number) {
  MutexLock lock{mutex_};
  // Flushes that wait here together are served by one record.
  wanted_number_ = std::max(wanted_number_, flush_number);
  lock.unlock();
  const MutexLock flushing{flush_mutex_};
  TRY(layer().check_writable());
  TRY(write_back());
  if (flush_number != 0) TRY(settle());

  lock.lock();
  const std::uint64_t number = wanted_number_;
  if (backlog_.is_empty() && held_.empty() && number == durable_number_) return {};
  const bool needs_data_sync = backlog_.needs_data_sync();
  std::optional<JournalRecord> record = std::exchange(backlog_, {}).into_record();
  HeldBlocks held = held_;
  is_at_rest_ = false;
  lock.unlock();

  if (!record) return make_checkpoint(Checkpoint::kRoutine, Intents::kClearQuiet);
  record->flush_number = number;
  for (const auto& [offset, block] : held)
    add_data_entry(*record, offset, bytes_of(block->data), {&block->sum, 1});
  if (needs_data_sync) TRY(layer().sync_data());
  if (Result<void> appended = append(std::move(*record)); !appended) {
    if (appended.error().code() != ErrorCode::kNoSpace) return appended;
    return make_checkpoint(Checkpoint::kRoutine, Intents::kClearQuiet);
  }
  durable_number_ = number;
  logged_ = std::move(held);
  return journal_needs_checkpoint() ? make_checkpoint(Checkpoint::kRoutine, Intents::kClearQuiet)
                                    : Result<void>{};
}

Result<void> JournaledHead::append(JournalRecord record) {
  if (!record.entries.empty()) has_logged_changes_ = true;
  bytes_since_writeback_ += record.blocks.size();
  const MutexLock appending{journal_mutex_};
  return fail_for_good_unless_full(journal_->append(std::move(record)));
}

Result<void> JournaledHead::tidy_after_flush() {
  const MutexLock flushing{flush_mutex_};
  TRY(layer().check_writable());
  TRY(write_back());
  if (bytes_since_writeback_ < kWritebackBytes) return {};
  bytes_since_writeback_ = 0;
  layer().file().start_writeback();
  return {};
}

// A block that has left memory since has been overwritten under a write intent. One that has only been
// replaced in memory still gets the logged version, since a checkpoint would otherwise lose that.
Result<void> JournaledHead::write_back() {
  for (const Range run : runs_of(logged_)) {
    const RangeLocks::Guard guard{changing, run};
    HeldBlocks blocks;
    MutexLock lock{mutex_};
    for (const auto& [offset, block] : entries_in(logged_, run)) {
      if (held_.contains(offset) && held_.at(offset)->hold == block->hold) blocks.emplace(offset, block);
    }
    lock.unlock();
    TRY(write_blocks(blocks));
    lock.lock();
    for (const auto& [offset, block] : blocks) {
      unsettled_.erase(offset);
      if (held_.at(offset) == block) drop_from_memory(Range::at(offset, kBlockBytes));
    }
  }
  logged_.clear();
  return {};
}

Result<void> JournaledHead::settle() {
  if (!has_blocks_in_memory_) return {};
  MutexLock lock{mutex_};
  const UnsettledBlocks blocks = unsettled_;
  lock.unlock();
  if (blocks.empty()) return {};
  log_info("accepting {} blocks that were being overwritten at a crash", blocks.size());
  for (const auto& [offset, block] : blocks) {
    const RangeLocks::Guard guard{changing, Range::at(offset, kBlockBytes)};
    MutexLock inner{mutex_};
    if (!unsettled_.contains(offset)) continue;
    inner.unlock();
    TRY(sums_.store(layer().sums(), offset, {&block.actual_sum, 1}));
    inner.lock();
    unsettled_.erase(offset);
    has_blocks_in_memory_ = !held_.empty() || !unsettled_.empty();
    backlog_.overflow();
  }
  return {};
}

Result<void> JournaledHead::checkpoint(Checkpoint kind) {
  const MutexLock flushing{flush_mutex_};
  TRY(write_back());
  if (kind == Checkpoint::kSealing) TRY(settle());
  TRY(make_checkpoint(kind, kind == Checkpoint::kRoutine ? Intents::kClearQuiet : Intents::kClearAll));
  if (kind != Checkpoint::kFinal) return {};
  const MutexLock appending{journal_mutex_};
  return fail_for_good_unless_full(journal_->shrink());
}

Result<void> JournaledHead::make_checkpoint(Checkpoint kind, Intents intents) {
  MutexLock lock{mutex_};
  const std::uint64_t number = wanted_number_;
  lock.unlock();
  Result<void> made = write_back();
  if (made) made = release_held_blocks();
  // The journal may have room for their write intents only in its next turn.
  if (!made && made.error().code() == ErrorCode::kNoSpace && logged_.empty()) {
    made = sync_files(kind, intents, durable_number_);
    if (made) made = release_held_blocks();
  }
  if (made) made = sync_files(kind, intents, number);
  checkpointed_at_ = monotonic_now();
  lock.lock();
  if (!made) backlog_.overflow();
  return made;
}

Result<void> JournaledHead::sync_files(Checkpoint kind, Intents intents, std::uint64_t flush_number) {
  MutexLock lock{mutex_};
  backlog_ = {};
  intents == Intents::kClearAll ? intents_.clear_all() : intents_.clear_quiet();
  lock.unlock();
  TRY(layer().flush_without_compacting());
  if (kind == Checkpoint::kRoutine ? layer().is_compaction_due() : !is_in_pause(kind)) {
    // Recovery must not look for the old file's end in the new one.
    TRY(begin_turn(flush_number, {}));
    TRY(layer().flush_and_compact());
  }
  return begin_turn(flush_number, TRY(layer().map_end()));
}

Result<void> JournaledHead::begin_turn(std::uint64_t flush_number, MapEnd map_end) {
  const MutexLock appending{journal_mutex_};
  MutexLock lock{mutex_};
  RangeSet intents = intents_.regions();
  // The next recovery must find them again.
  for (const auto& [offset, block] : unsettled_) intents.assign(Range::at(offset, kBlockBytes), true);
  const std::vector<Range> recent = recent_.ranges();
  const CheckpointFacts facts{number_, layer().size(), map_end, recent_.since()};
  lock.unlock();
  const auto store = [&](bool is_brief) REQUIRES(journal_mutex_) {
    JournalRecord record{.flush_number = flush_number, .checkpoint = facts};
    add_entries(record, ranges_of(intents), JournalEntry::Kind::kIntent,
                is_brief || intents.size() > kMaxStoredIntents);
    add_entries(record, recent, JournalEntry::Kind::kRecent, is_brief);
    return fail_for_good_unless_full(journal_->begin_turn(std::move(record)));
  };
  TRY(store_in_full_or_briefly(store));
  durable_number_ = flush_number;
  has_logged_changes_ = false;
  return {};
}

// Upkeep.

JournaledHead::Status JournaledHead::status() {
  const MutexLock lock{mutex_};
  const std::uint64_t number = durable_number_;
  return {number, !unsettled_.empty(), recent_.since() > number};
}

std::pair<std::vector<Range>, std::uint64_t> JournaledHead::recent_writes() {
  const MutexLock lock{mutex_};
  return {recent_.ranges(), recent_.since()};
}

Result<std::uint64_t> JournaledHead::expire_recent_writes(std::uint64_t generation,
                                                          std::uint64_t flush_number) {
  const MutexLock flushing{flush_mutex_};
  MutexLock lock{mutex_};
  const std::uint64_t next = recent_.expire(generation, flush_number);
  const bool is_idle = !std::exchange(has_changed_since_timer_, false);
  if (is_idle ? std::exchange(is_at_rest_, generation != 0)
              : monotonic_now() < checkpointed_at_ + kCheckpointInterval)
    return next;
  lock.unlock();
  TRY(make_checkpoint(Checkpoint::kRoutine, is_idle ? Intents::kClearAll : Intents::kClearQuiet));
  return next;
}

Result<void> JournaledHead::take_missing_sums(Range blocks) {
  const RangeLocks::Guard guard{changing, blocks};
  std::vector<std::uint64_t> sums(blocks.length() / kBlockBytes);
  TRY(sums_.load(layer().sums(), blocks.begin, sums, ReadFrom::kAnywhere));
  if (std::ranges::count(sums, kUnknownSum) == 0) return {};
  TRY(sums_.reserve(layer().sums(), blocks, ReadFrom::kAnywhere));
  const AlignedBuffer buffer{blocks.length()};
  TRY(read_file(layer().file(), blocks.begin, buffer.bytes(), ReadFrom::kDisk));
  for_each_block(blocks.begin, buffer.bytes(), [&](std::uint64_t at, Bytes block) {
    std::uint64_t& sum = sums[(at - blocks.begin) / kBlockBytes];
    if (sum == kUnknownSum) sum = sum_of_block(at, block);
  });
  return sums_.store(layer().sums(), blocks.begin, sums);
}

Result<void> JournaledHead::mark_sums_complete() {
  TRY(checkpoint(Checkpoint::kRoutine));
  const MutexLock flushing{flush_mutex_};
  return layer().fail_for_good_if(layer().sums().mark_complete());
}

}  // namespace drover
