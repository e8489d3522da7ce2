#include "engine/head/journal.h"

#include <algorithm>

#include "sparse/base/aligned_buffer.h"

namespace drover {
namespace {

// A segment grows only for a guest that flushes often.
constexpr std::uint64_t kSmallestSegmentBytes = 32 * kKiB;
constexpr std::uint64_t kFullSegmentBytes = 8 * kMiB;
constexpr std::uint64_t kLargestGrowthBytes = kMiB;
constexpr std::uint64_t kMaxSegmentFileBytes = 64 * kMiB;

struct alignas(kBlockBytes) AlignedBlock {
  std::array<std::byte, kBlockBytes> bytes;
};

std::string segment_path(const JournalLocation& location, std::size_t segment) {
  return location.directory + "/" + kJournalSegments.at(segment);
}

bool has_sequence_above(Bytes segment, std::uint64_t id, std::uint64_t sequence) {
  for (std::uint64_t offset = 0; offset < segment.size(); offset += kBlockBytes) {
    const std::optional<JournalRecord> record = decode_journal_record(segment, id, offset);
    if (record && record->sequence > sequence) return true;
  }
  return false;
}

}  // namespace

Result<JournalContent> parse_journal(const std::array<Bytes, 2>& segments, std::uint64_t id) {
  JournalContent content;
  for (std::size_t segment = 0; segment < segments.size(); ++segment) {
    std::optional<JournalRecord> first = decode_journal_record(segments.at(segment), id, 0);
    if (first && (content.records.empty() || first->sequence > content.records.front().sequence))
      content = {segment, {std::move(*first)}};
  }
  if (content.records.empty()) return fail(ErrorCode::kCorrupt, "damaged: it has no checkpoint");
  for (std::uint64_t offset = 0;;) {
    offset += content.records.back().encoded_bytes();
    std::optional<JournalRecord> next = decode_journal_record(segments.at(content.segment), id, offset);
    if (!next || next->sequence != content.records.back().sequence + 1) break;
    content.records.push_back(std::move(*next));
  }
  // Each record is durable before the next is written, so only the very last can be torn.
  const std::uint64_t missing = content.records.back().sequence + 1;
  if (std::ranges::any_of(segments, [&](Bytes segment) { return has_sequence_above(segment, id, missing); }))
    content.continuity = fail(ErrorCode::kCorrupt, "damaged: its record {} fails its checksum", missing);
  return content;
}

Result<JournalContent> read_journal(FileSystem& fs, const JournalLocation& location) {
  const auto read = [&]() -> Result<JournalContent> {
    const std::string first = TRY(read_whole_file(fs, segment_path(location, 0), kMaxSegmentFileBytes));
    const std::string second = TRY(read_whole_file(fs, segment_path(location, 1), kMaxSegmentFileBytes));
    return parse_journal({bytes_of(first), bytes_of(second)}, location.id);
  };
  return read().while_doing("read the journal");
}

Result<std::shared_ptr<Journal>> Journal::create(FileSystem& fs, const JournalLocation& location,
                                                 std::shared_ptr<DiskReserve> reserve,
                                                 JournalRecord checkpoint) {
  for (std::size_t segment = 0; segment < kJournalSegments.size(); ++segment) {
    checkpoint.sequence = segment;
    std::string content(checkpoint.encoded_bytes(), '\0');
    encode_journal_record(checkpoint, location.id, 0, mutable_bytes_of(content));
    content.resize(std::max(content.size(), kSmallestSegmentBytes));
    TRY(write_synced_file(fs, segment_path(location, segment), content));
  }
  return open(fs, location, std::move(reserve), {1, {std::move(checkpoint)}});
}

Result<std::shared_ptr<Journal>> Journal::open(FileSystem& fs, const JournalLocation& location,
                                               std::shared_ptr<DiskReserve> reserve,
                                               const JournalContent& content) {
  auto journal = std::make_shared<Journal>();
  for (std::size_t index = 0; index < kJournalSegments.size(); ++index) {
    Segment& segment = journal->segments_.at(index);
    segment.file = TRY(fs.open(segment_path(location, index), OpenMode::kWrite));
    segment.size = round_down(TRY(segment.file->info()).size, kBlockBytes);
  }
  TRY(journal->segments_.at(content.segment).file->sync());
  journal->id_ = location.id;
  journal->reserve_ = std::move(reserve);
  journal->current_ = content.segment;
  journal->sequence_ = content.records.back().sequence;
  journal->checkpoint_ = content.records.front();
  return journal;
}

bool Journal::needs_checkpoint() const { return end_ == 0 || end_ >= kFullSegmentBytes; }

Result<void> Journal::grow(Segment& segment, std::uint64_t least_size) {
  const std::uint64_t size = std::max(least_size, segment.size + std::min(segment.size, kLargestGrowthBytes));
  const DiskReserve::Claim claim = TRY(reserve_->claim(size - segment.size));
  const AlignedBuffer zeros{size - segment.size};
  if (Result<void> written = segment.file->write_durably(segment.size, zeros.bytes()); !written) {
    TRY(segment.file->resize(segment.size));
    return written;
  }
  segment.size = size;
  return {};
}

Result<void> Journal::write(Segment& segment, std::uint64_t offset, JournalRecord& record) {
  TRY(writable_);
  record.sequence = sequence_ + 1;
  record.flush_number = std::max(record.flush_number, flush_number_);
  const std::size_t count = record.encoded_bytes() / kBlockBytes;
  // NOLINTNEXTLINE(*-avoid-c-arrays): a vector would fill it with zeros first.
  const auto aligned = std::make_unique_for_overwrite<AlignedBlock[]>(count);
  const MutableBytes bytes = std::as_writable_bytes(std::span{aligned.get(), count});
  encode_journal_record(record, id_, offset, bytes);
  // Every turn has room for a record of write intents, so that overwrites go on when the disk is full.
  const std::uint64_t needed = offset + bytes.size() + (offset == 0 ? kBlockBytes : 0);
  Result<void> written = needed > segment.size ? grow(segment, needed) : Result<void>{};
  if (written) written = segment.file->write_durably(offset, bytes);
  if (!written && written.error().code() != ErrorCode::kNoSpace) writable_ = written;
  TRY(written);
  sequence_ = record.sequence;
  flush_number_ = record.flush_number;
  end_ = offset + bytes.size();
  return {};
}

Result<void> Journal::append(JournalRecord record) {
  if (end_ == 0) return fail(ErrorCode::kNoSpace, "the journal takes no record until its next checkpoint");
  return write(segments_.at(current_), end_, record);
}

Result<void> Journal::begin_turn(JournalRecord checkpoint) {
  // One that fails may reach the disk all the same, and would outrank any more records of this turn.
  end_ = 0;
  TRY(write(segments_.at(1 - current_), 0, checkpoint));
  current_ = 1 - current_;
  checkpoint_ = std::move(checkpoint);
  return {};
}

Result<void> Journal::shrink() {
  TRY(begin_turn(checkpoint_));
  const std::uint64_t size = std::max(end_ + kBlockBytes, kSmallestSegmentBytes);
  for (Segment& segment : segments_) {
    if (segment.size <= size) continue;
    TRY(segment.file->resize(size));
    segment.size = size;
  }
  return {};
}

}  // namespace drover
