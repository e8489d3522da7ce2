#pragma once

#include <array>
#include <memory>

#include "engine/head/journal_record.h"
#include "engine/layer/disk_reserve.h"
#include "sparse/disk/file_system.h"

// A replica's journal is a ring of two segments, which are files that take turns. Each turn begins with a
// checkpoint record. The files are written in advance, so that a record costs one write and one flush of the
// disk's cache, and no commit of the filesystem's own journal.
namespace drover {

inline constexpr std::array kJournalSegments{"journal-0", "journal-1"};

struct JournalLocation {
  std::string directory;
  std::uint64_t id = 0;
};

// The newest turn.
struct JournalContent {
  std::size_t segment = 0;
  std::vector<JournalRecord> records;  // The first is the checkpoint.
  // Fails if later records follow one that cannot be read, which no crash can cause.
  Result<void> continuity;
};

Result<JournalContent> parse_journal(const std::array<Bytes, 2>& segments, std::uint64_t id);
// Writes nothing.
Result<JournalContent> read_journal(FileSystem& fs, const JournalLocation& location);

// One task uses it at a time. After a write has failed for any reason but lack of space, it takes no more.
class Journal {
 public:
  // Makes the files, in place of any that are there. It leaves syncing the directory to the caller.
  static Result<std::shared_ptr<Journal>> create(FileSystem& fs, const JournalLocation& location,
                                                 std::shared_ptr<DiskReserve> reserve,
                                                 JournalRecord checkpoint);
  // Makes `content` durable, since a killed process may have left its last record in the page cache.
  static Result<std::shared_ptr<Journal>> open(FileSystem& fs, const JournalLocation& location,
                                               std::shared_ptr<DiskReserve> reserve,
                                               const JournalContent& content);

  // Both number the record, and return once it is durable. If the first fails with kNoSpace, a new turn makes
  // room.
  Result<void> append(JournalRecord record);
  Result<void> begin_turn(JournalRecord checkpoint);
  // For a new head. A journal that has just been opened is in the same state.
  void end_turn() { end_ = 0; }
  // Repeats the checkpoint in the other segment, and gives back the space that both have grown by.
  Result<void> shrink();

  // The latest that begin_turn() has stored.
  const JournalRecord& checkpoint() const { return checkpoint_; }
  std::uint64_t flush_number() const { return flush_number_; }
  // The turn is full, or has ended.
  bool needs_checkpoint() const;

 private:
  struct Segment {
    std::unique_ptr<File> file;
    std::uint64_t size = 0;
  };

  Result<void> write(Segment& segment, std::uint64_t offset, JournalRecord& record);
  Result<void> grow(Segment& segment, std::uint64_t least_size);

  std::uint64_t id_ = 0;
  std::shared_ptr<DiskReserve> reserve_;
  std::array<Segment, 2> segments_;
  std::size_t current_ = 0;
  std::uint64_t end_ = 0;  // Zero once the turn has ended.
  std::uint64_t sequence_ = 0;
  std::uint64_t flush_number_ = 0;
  JournalRecord checkpoint_;
  Result<void> writable_;
};

}  // namespace drover
