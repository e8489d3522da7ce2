#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "engine/layer/block_map.h"

// One record of a head's journal. docs/disk-format.md has the layout.
namespace drover {

struct JournalEntry {
  // The values are part of the disk format.
  enum class Kind : std::uint8_t {
    kData = 1,    // The record has the blocks and their sums.
    kSums = 2,    // It has their sums, and the blocks are durable in the head's file.
    kZero = 3,    //
    kIntent = 4,  // The head's file may be overwritten here without a flush.
    kRecent = 5,  // Other members may differ here.
  };

  Range range;  // Whole blocks.
  Kind kind = Kind::kData;

  bool has_sums() const { return kind == Kind::kData || kind == Kind::kSums; }
  bool operator==(const JournalEntry&) const = default;
};

// What the first record of a segment says of the head's own files, which hold all that came before.
struct CheckpointFacts {
  std::uint64_t head_number = 0;
  std::uint64_t head_size = 0;
  MapEnd map_end;  // Zero while the map's file is being replaced.
  // The recent writes cover all that was written after the flush of this number.
  std::uint64_t recent_since = 0;

  bool operator==(const CheckpointFacts&) const = default;
};

struct JournalRecord {
  std::uint64_t sequence = 0;
  std::uint64_t flush_number = 0;
  CheckpointFacts checkpoint;
  std::vector<JournalEntry> entries;
  std::vector<std::uint64_t> sums;  // For the blocks of the entries that have any, in order.
  std::string blocks;               // Of the kData entries, in order.

  // In the file, where it takes whole blocks.
  std::uint64_t encoded_bytes() const;
  bool operator==(const JournalRecord&) const = default;
};

// A record is valid only under its journal's `id`, which no guest knows, and only at `file_offset`. So
// nothing that a guest has written can pass for one. `into` has the length that encoded_bytes() gives.
void encode_journal_record(const JournalRecord& record, std::uint64_t id, std::uint64_t file_offset,
                           MutableBytes into);

// Nothing unless a header with the right checksum lies there. The blocks are not checked against their sums,
// and those past the segment's end are zeros.
std::optional<JournalRecord> decode_journal_record(Bytes segment, std::uint64_t id,
                                                   std::uint64_t file_offset);

}  // namespace drover
