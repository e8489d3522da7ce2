#pragma once

#include <map>

#include "engine/head/journal.h"
#include "engine/head/recent_writes.h"
#include "engine/layer/layer.h"

namespace drover {

// A block that a crash has left with other content than was flushed, in a region with a write intent. It
// probably holds a later write, but only the other members can tell that from damage.
struct UnsettledBlock {
  std::uint64_t flushed_sum = 0;
  std::uint64_t actual_sum = 0;
};
using UnsettledBlocks = std::map<std::uint64_t, UnsettledBlock>;  // By offset.

// What a head knows beyond its own files.
struct HeadState {
  std::uint64_t flush_number = 0;
  RangeSet recent;
  std::uint64_t recent_since = 0;
  UnsettledBlocks unsettled;
};

// Of a head that has just been checkpointed, or that has taken the place of such a one.
HeadState state_after(const JournalRecord& checkpoint, std::uint64_t flush_number, std::uint64_t head_number);

struct ReplayedJournal {
  HeadState state;
  std::vector<Extent> extents;  // For the head's map, in order.
};

// Writes the journal's blocks and sums to the head's files, and syncs nothing. A journal that belongs to an
// earlier head has nothing to replay.
Result<ReplayedJournal> replay_journal(JournalContent content, std::uint64_t head_number, const Layer& head);

// Fails if the head's map lacks records that the checkpoint has seen there.
Result<void> check_map_end(FileSystem& fs, const std::string& map_path, const Layer& head,
                           const CheckpointFacts& checkpoint, std::uint64_t head_number);

// The same for a reader, who may not write: it changes `head` in memory, and accepts unsettled blocks.
// `sums_file` may be null.
Result<void> replay_journal_in_memory(JournalContent content, std::uint64_t head_number, Layer& head,
                                      std::shared_ptr<File> sums_file);

// Only what the journal adds to the head's map.
std::vector<Extent> extents_in_journal(const JournalContent& content, std::uint64_t head_number);

}  // namespace drover
