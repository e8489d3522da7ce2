#include "engine/head/journal_replay.h"

#include <algorithm>

#include "engine/head/overlay_file.h"
#include "engine/layer/layer_scan.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

using Kind = JournalEntry::Kind;

struct LoggedBlock {
  std::uint64_t sum = 0;
  Bytes data;  // Empty if the head's file has it.
};
using LoggedBlocks = std::map<std::uint64_t, LoggedBlock>;

// A block's last entry alone counts, or an old version would be written over a newer one.
void collect_blocks(const JournalRecord& record, LoggedBlocks& blocks) {
  auto sum = record.sums.begin();
  ByteReader data{bytes_of(record.blocks)};
  for (const JournalEntry& entry : record.entries) {
    const auto [begin, end] = entry.range;
    if (entry.kind == Kind::kZero) blocks.erase(blocks.lower_bound(begin), blocks.lower_bound(end));
    for (std::uint64_t offset = begin; entry.has_sums() && offset < end; offset += kBlockBytes)
      blocks[offset] = {*sum++, entry.kind == Kind::kData ? data.get_bytes(kBlockBytes) : Bytes{}};
  }
}

bool is_damaged(std::uint64_t offset, const LoggedBlock& block) {
  return !block.data.empty() && sum_of_block(offset, block.data) != block.sum;
}

// A block that is wrong in the record, and right in the head's file, has been damaged since.
Result<bool> is_torn(const JournalRecord& record, File& head) {
  LoggedBlocks blocks;
  collect_blocks(record, blocks);
  std::string in_place(kBlockBytes, '\0');
  for (const auto& [offset, block] : blocks) {
    if (!is_damaged(offset, block)) continue;
    TRY(head.read(offset, mutable_bytes_of(in_place)));
    if (sum_of_block(offset, bytes_of(in_place)) != block.sum) return true;
  }
  return false;
}

// Takes the blocks whose copy in the journal is damaged out of `intents`. No later write explains those.
Result<void> write_blocks(const LoggedBlocks& blocks, const Layer& head, RangeSet& intents) {
  std::vector<BlockSum> sums;
  for (const auto& [offset, block] : blocks) {
    sums.push_back({offset, block.sum});
    if (block.data.empty()) continue;
    intents.erase(Range::at(offset, kBlockBytes));
    if (is_damaged(offset, block)) {
      log_warning("the journal's copy of the block at {} is damaged", offset);
    } else {
      TRY(head.file->write(offset, block.data.first(std::min(kBlockBytes, head.size - offset))));
    }
  }
  return head.sums ? head.sums->store(sums) : Result<void>{};
}

Result<UnsettledBlocks> find_unsettled(const Layer& head, std::span<const Extent> extents,
                                       const RangeSet& intents) {
  Layer suspect{.file = head.file, .size = head.size, .sums = head.sums};
  const std::vector<Range> ranges = ranges_of(intents);
  for (const Range range : ranges) {
    head.map.tile(range, [&suspect](Range piece, std::optional<BlockState> state) {
      if (state) suspect.map.assign(piece, *state);
      return true;
    });
  }
  for (const Extent& extent : extents) apply_extent(suspect.map, extent);
  UnsettledBlocks unsettled;
  TRY(for_each_mismatch(suspect, ranges, [&unsettled](BlockSum stored, std::uint64_t actual_sum) {
    unsettled[stored.offset] = {stored.sum, actual_sum};
  }));
  return unsettled;
}

}  // namespace

HeadState state_after(const JournalRecord& checkpoint, std::uint64_t flush_number,
                      std::uint64_t head_number) {
  // A new head is like the other members' only once all have replaced theirs, which the next flush shows.
  HeadState state{.flush_number = flush_number, .recent_since = flush_number + 1};
  if (checkpoint.checkpoint.head_number != head_number) return state;
  state.recent_since = checkpoint.checkpoint.recent_since;
  for (const JournalEntry& entry : checkpoint.entries) state.recent.assign(entry.range, true);
  return state;
}

std::vector<Extent> extents_in_journal(const JournalContent& content, std::uint64_t head_number) {
  std::vector<Extent> extents;
  if (content.records.front().checkpoint.head_number != head_number) return extents;
  for (const JournalRecord& record : content.records) {
    for (const JournalEntry& entry : record.entries) {
      if (entry.has_sums() || entry.kind == Kind::kZero)
        extents.push_back({entry.range, entry.has_sums() ? BlockState::kData : BlockState::kZero});
    }
  }
  return extents;
}

Result<void> check_map_end(FileSystem& fs, const std::string& map_path, const Layer& head,
                           const CheckpointFacts& checkpoint, std::uint64_t head_number) {
  const MapEnd& wanted = checkpoint.map_end;
  // An expansion writes the map anew.
  if (checkpoint.head_number != head_number || checkpoint.head_size != head.size || wanted.bytes == 0)
    return {};
  if (wanted.bytes > kMapHeaderBytes && wanted.bytes <= head.map_file_bytes &&
      TRY(read_map_end(*TRY(fs.open(map_path, OpenMode::kRead)), wanted.bytes)) == wanted)
    return {};
  return fail(ErrorCode::kCorrupt, "{} is damaged: it lacks records that were flushed", map_path);
}

Result<ReplayedJournal> replay_journal(JournalContent content, std::uint64_t head_number, const Layer& head) {
  std::vector<JournalRecord>& records = content.records;
  const CheckpointFacts facts = records.front().checkpoint;
  const bool is_ours = facts.head_number == head_number;
  if (is_ours && records.size() > 1 && TRY(is_torn(records.back(), *head.file))) records.pop_back();
  ReplayedJournal replayed{state_after(records.front(), records.back().flush_number, head_number),
                           extents_in_journal(content, head_number)};
  const Range whole = Range{0, head.size}.blocks_touched();
  if (std::ranges::any_of(replayed.extents,
                          [whole](const Extent& each) { return each.range.end > whole.end; }))
    return fail(ErrorCode::kCorrupt, "the journal is damaged: it has blocks past the head's end");
  // A checkpoint that was cut short has made writes durable that no record lists.
  if (!head.map.empty() &&
      (!is_ours || facts.head_size != head.size || facts.map_end.bytes != head.map_file_bytes))
    replayed.state.recent.assign(whole, true);
  if (!is_ours) return replayed;

  LoggedBlocks blocks;
  RangeSet intents;
  for (const JournalRecord& record : records) {
    collect_blocks(record, blocks);
    for (const auto& [range, kind] : record.entries) {
      replayed.state.recent.assign(range, true);
      if (kind == Kind::kIntent) intents.assign(range.clipped_to(whole), true);
    }
  }
  TRY(write_blocks(blocks, head, intents));
  if (head.sums) replayed.state.unsettled = TRY(find_unsettled(head, replayed.extents, intents));
  return replayed;
}

Result<void> replay_journal_in_memory(JournalContent content, std::uint64_t head_number, Layer& head,
                                      std::shared_ptr<File> sums_file) {
  const auto data = std::make_shared<OverlayFile>(head.file);
  head.file = data;
  OverlayFile* sums = nullptr;
  if (sums_file) {
    auto overlay = std::make_unique<OverlayFile>(std::move(sums_file));
    sums = overlay.get();
    head.sums = std::make_shared<BlockSums>(std::move(overlay));
  }
  const ReplayedJournal replayed = TRY(replay_journal(std::move(content), head_number, head));
  for (const Extent& extent : replayed.extents) apply_extent(head.map, extent);
  for (const auto& [offset, block] : replayed.state.unsettled)
    TRY(head.sums->store(std::array{BlockSum{offset, block.actual_sum}}));
  data->freeze();
  if (sums != nullptr) sums->freeze();
  return {};
}

}  // namespace drover
