#include "engine/head/journal_record.h"

#include "sparse/base/hash.h"

namespace drover {
namespace {

constexpr std::string_view kJournalMagic = "DROVJRNL";
constexpr std::uint64_t kFieldBytes = sizeof(std::uint64_t);
constexpr std::uint64_t kFixedBytes = 9 * kFieldBytes;
constexpr int kKindShift = 56;
// Far more than any record has.
constexpr std::uint64_t kMaxBlockBytesPerRecord = 16 * kMiB;

std::uint64_t header_bytes(std::uint64_t entries, std::uint64_t sums) {
  return kFixedBytes + (2 * entries + sums + 1) * kFieldBytes;
}

std::uint64_t header_checksum(Bytes header, std::uint64_t id, std::uint64_t file_offset) {
  return checksum64(header, checksum64(ByteWriter{}.put(id).put(file_offset).bytes()));
}

std::optional<JournalEntry> read_entry(ByteReader& fields) {
  const auto offset = fields.get<std::uint64_t>();
  const auto packed = fields.get<std::uint64_t>();
  const auto kind = static_cast<JournalEntry::Kind>(packed >> kKindShift);
  const std::uint64_t length = packed & ((std::uint64_t{1} << kKindShift) - 1);
  if (kind < JournalEntry::Kind::kData || kind > JournalEntry::Kind::kRecent ||
      (offset | length) % kBlockBytes != 0 || !fits_within(offset, length, kMaxContentBytes))
    return std::nullopt;
  return JournalEntry{Range::at(offset, length), kind};
}

}  // namespace

std::uint64_t JournalRecord::encoded_bytes() const {
  return round_up(header_bytes(entries.size(), sums.size()), kBlockBytes) + blocks.size();
}

void encode_journal_record(const JournalRecord& record, std::uint64_t id, std::uint64_t file_offset,
                           MutableBytes into) {
  CHECK(into.size() == record.encoded_bytes());
  const CheckpointFacts& facts = record.checkpoint;
  ByteWriter header;
  header.put_text(kJournalMagic)
      .put(static_cast<std::uint32_t>(record.entries.size()))
      .put(static_cast<std::uint32_t>(record.sums.size()));
  for (const std::uint64_t field : {record.sequence, record.flush_number, facts.head_number, facts.head_size,
                                    facts.map_end.bytes, facts.map_end.checksum, facts.recent_since})
    header.put(field);
  for (const auto& [range, kind] : record.entries)
    header.put(range.begin)
        .put(std::uint64_t{static_cast<std::uint8_t>(kind)} << kKindShift | range.length());
  for (const std::uint64_t sum : record.sums) header.put(sum);
  header.put(header_checksum(header.bytes(), id, file_offset));
  const MutableBytes padded_header = into.first(into.size() - record.blocks.size());
  copy_bytes(header.bytes(), padded_header);
  fill_with_zeros(padded_header.subspan(header.bytes().size()));
  copy_bytes(bytes_of(record.blocks), into.subspan(padded_header.size()));
}

std::optional<JournalRecord> decode_journal_record(Bytes segment, std::uint64_t id,
                                                   std::uint64_t file_offset) {
  if (!fits_within(file_offset, kFixedBytes, segment.size())) return std::nullopt;
  const Bytes rest = segment.subspan(file_offset);
  ByteReader fields{rest};
  if (text_of(fields.get_bytes(kJournalMagic.size())) != kJournalMagic) return std::nullopt;
  const auto entries = fields.get<std::uint32_t>();
  const auto sums = fields.get<std::uint32_t>();
  const std::uint64_t length = header_bytes(entries, sums);
  if (length > rest.size() || ByteReader{rest.subspan(length - kFieldBytes)}.get<std::uint64_t>() !=
                                  header_checksum(rest.first(length - kFieldBytes), id, file_offset))
    return std::nullopt;

  JournalRecord record;
  CheckpointFacts& facts = record.checkpoint;
  for (std::uint64_t* field : {&record.sequence, &record.flush_number, &facts.head_number, &facts.head_size,
                               &facts.map_end.bytes, &facts.map_end.checksum, &facts.recent_since})
    *field = fields.get<std::uint64_t>();
  std::uint64_t summed_blocks = 0;
  std::uint64_t block_bytes = 0;
  while (record.entries.size() < entries) {
    const std::optional<JournalEntry> entry = read_entry(fields);
    if (!entry) return std::nullopt;
    record.entries.push_back(*entry);
    if (entry->has_sums()) summed_blocks += entry->range.length() / kBlockBytes;
    if (entry->kind == JournalEntry::Kind::kData) block_bytes += entry->range.length();
    if (summed_blocks > sums || block_bytes > kMaxBlockBytesPerRecord) return std::nullopt;
  }
  if (summed_blocks != sums) return std::nullopt;
  while (record.sums.size() < sums) record.sums.push_back(fields.get<std::uint64_t>());
  record.blocks = text_of(rest).substr(std::min(rest.size(), round_up(length, kBlockBytes)), block_bytes);
  record.blocks.resize(block_bytes);
  return record;
}

}  // namespace drover
