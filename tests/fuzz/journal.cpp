#include <sys/mman.h>

#include "engine/head/journal_replay.h"
#include "sparse/base/fd.h"
#include "sparse/base/hash.h"
#include "tests/fuzz/fuzz.h"

namespace drover {
namespace {

constexpr std::uint64_t kId = 7;
constexpr std::uint64_t kHeadBytes = 64 * kKiB;

// Or no mutation would get past a header's checksum.
void fix_checksums(std::string& segment) {
  for (std::uint64_t offset = 0; offset + 16 <= segment.size(); offset += kBlockBytes) {
    ByteReader counts{bytes_of(segment).subspan(offset + 8)};
    const std::uint64_t entries = counts.get<std::uint32_t>();
    const std::uint64_t length = 72 + 16 * entries + 8 * std::uint64_t{counts.get<std::uint32_t>()};
    if (!fits_within(offset, length + 8, segment.size())) continue;
    const std::uint64_t seed = checksum64(ByteWriter{}.put(kId).put(offset).bytes());
    segment.replace(offset + length, 8,
                    ByteWriter{}.put(checksum64(bytes_of(segment).subspan(offset, length), seed)).text());
  }
}

std::shared_ptr<File> empty_file() {
  static const Fd file{::memfd_create("head", 0)};
  return real_file_system().open(fmt::format("/proc/self/fd/{}", file.get()), OpenMode::kRead).take();
}

}  // namespace

void fuzz(Bytes input) {
  std::string segment{text_of(input)};
  fix_checksums(segment);
  const Result<JournalContent> content = parse_journal({bytes_of(segment), input}, kId);
  if (!content) return;
  for (const JournalRecord& record : content->records) {
    std::vector<std::byte> encoded(record.encoded_bytes());
    encode_journal_record(record, kId, 0, encoded);
    CHECK(decode_journal_record(encoded, kId, 0) == record);
  }
  Layer head{.file = empty_file(), .size = kHeadBytes};
  if (replay_journal_in_memory(*content, 0, head, empty_file())) encode_map_file(head.map, head.size);
}

}  // namespace drover
