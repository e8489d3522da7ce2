#include "engine/layer/block_map.h"

#include <optional>
#include <vector>

#include "sparse/base/hash.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr std::string_view kFileMagic = "DROVRMAP";
constexpr std::uint64_t kFormatVersion = 1;

constexpr std::uint32_t kRecordMagic = 0x4d415052;  // "MAPR"
constexpr std::size_t kWordBytes = 8;
constexpr std::size_t kExtentBytes = 2 * kWordBytes;
constexpr std::size_t kEmptyRecordBytes = 2 * kWordBytes;
constexpr int kStateShift = 56;

// The seed ties a record to its place and to the header.
std::uint64_t record_checksum(Bytes record, std::uint64_t layer_size, std::uint64_t file_offset) {
  return checksum64(record, checksum64(ByteWriter{}.put(layer_size).put(file_offset).bytes()));
}

// A map may have millions of extents, so this makes no copy of them.
class RecordWriter {
 public:
  RecordWriter(std::string prefix, std::size_t extents, std::uint64_t layer_size)
      : text_{std::move(prefix)}, start_{text_.size()}, layer_size_{layer_size} {
    CHECK(extents <= UINT32_MAX);
    text_.reserve(start_ + kEmptyRecordBytes + extents * kExtentBytes);
    put(std::uint64_t{kRecordMagic} << 32 | extents);
  }

  void add(Range range, BlockState state) {
    CHECK(range == range.blocks_touched() && range.end <= round_up(layer_size_, kBlockBytes));
    put(range.begin);
    put(std::uint64_t{static_cast<std::uint8_t>(state)} << kStateShift | range.length());
  }

  std::string finish(std::uint64_t file_offset) {
    put(record_checksum(bytes_of(text_).subspan(start_), layer_size_, file_offset));
    return std::move(text_);
  }

 private:
  void put(std::uint64_t word) { text_ += ByteWriter{}.put(word).text(); }

  std::string text_;
  const std::size_t start_;
  const std::uint64_t layer_size_;
};

// The extents of the record at `offset`, if it is whole and its checksum matches.
std::optional<Bytes> record_at(Bytes content, std::size_t offset, std::uint64_t layer_size) {
  ByteReader reader{content.subspan(offset)};
  if (reader.remaining() < kEmptyRecordBytes || reader.get<std::uint32_t>() != kRecordMagic)
    return std::nullopt;
  const std::uint64_t extent_bytes = std::uint64_t{reader.get<std::uint32_t>()} * kExtentBytes;
  if (reader.remaining() < extent_bytes + kWordBytes) return std::nullopt;
  const Bytes extents = reader.get_bytes(extent_bytes);
  const Bytes checked = content.subspan(offset, kWordBytes + extent_bytes);
  if (reader.get<std::uint64_t>() != record_checksum(checked, layer_size, offset)) return std::nullopt;
  return extents;
}

Result<void> apply_record(StoredMap& stored, Bytes extents) {
  for (ByteReader reader{extents}; reader.remaining() > 0;) {
    const auto offset = reader.get<std::uint64_t>();
    const auto packed = reader.get<std::uint64_t>();
    const std::uint64_t state = packed >> kStateShift;
    const std::uint64_t length = packed ^ state << kStateShift;
    if (state > static_cast<std::uint8_t>(BlockState::kZero) || (offset | length) % kBlockBytes != 0 ||
        !fits_within(offset, length, round_up(stored.layer_size, kBlockBytes))) {
      return fail(ErrorCode::kCorrupt, "damaged: the extent of {} bytes at {} is not valid", length, offset);
    }
    apply_extent(stored.map, {Range::at(offset, length), static_cast<BlockState>(state)});
  }
  return {};
}

bool has_record_after(Bytes content, std::size_t offset, std::uint64_t layer_size) {
  for (offset += kWordBytes; offset < content.size(); offset += kWordBytes) {
    if (record_at(content, offset, layer_size)) return true;
  }
  return false;
}

}  // namespace

void apply_extent(BlockMap& map, Extent extent) {
  if (extent.state == BlockState::kAbsent) {
    map.erase(extent.range);
  } else {
    map.assign(extent.range, extent.state);
  }
}

Result<BlockMap> derive_block_map(File& file, std::uint64_t layer_size, Reserved reserved) {
  BlockMap map;
  TRY(for_each_allocated(file, {0, layer_size}, reserved, [&map](Range range) -> Result<void> {
    map.assign(range.blocks_touched(), BlockState::kData);
    return {};
  }));
  return map;
}

std::string encode_map_changes(std::span<const Extent> changes, std::uint64_t layer_size,
                               std::uint64_t file_offset) {
  RecordWriter record{{}, changes.size(), layer_size};
  for (const auto& [range, state] : changes) record.add(range, state);
  return record.finish(file_offset);
}

std::string encode_map_file(const BlockMap& map, std::uint64_t layer_size) {
  RecordWriter record{ByteWriter{}.put_text(kFileMagic).put(kFormatVersion).put(layer_size).text(),
                      map.size(), layer_size};
  map.for_each([&record](Range range, BlockState state) { record.add(range, state); });
  return record.finish(kMapHeaderBytes);
}

Result<MapEnd> read_map_end(File& map_file, std::uint64_t bytes) {
  std::array<std::byte, kWordBytes> checksum{};
  TRY(map_file.read(bytes - kWordBytes, checksum));
  return MapEnd{bytes, ByteReader{checksum}.get<std::uint64_t>()};
}

Result<std::uint64_t> decode_map_header(Bytes content) {
  ByteReader header{content};
  if (content.size() < kMapHeaderBytes || text_of(header.get_bytes(kFileMagic.size())) != kFileMagic) {
    return fail(ErrorCode::kCorrupt, "damaged: it does not begin like a block map");
  }
  if (const auto version = header.get<std::uint64_t>(); version != kFormatVersion) {
    return fail(ErrorCode::kUnsupported,
                "it has format version {}, and this release reads {}: it is newer, or damaged", version,
                kFormatVersion);
  }
  return header.get<std::uint64_t>();
}

Result<StoredMap> decode_map_file(Bytes content, TornTail torn_tail) {
  StoredMap stored{.layer_size = TRY(decode_map_header(content)), .valid_bytes = kMapHeaderBytes};
  while (const std::optional<Bytes> extents = record_at(content, stored.valid_bytes, stored.layer_size)) {
    TRY(apply_record(stored, *extents));
    stored.valid_bytes += kEmptyRecordBytes + extents->size();
  }
  const bool has_tail = stored.valid_bytes < content.size();
  if (stored.valid_bytes == kMapHeaderBytes ||
      (has_tail && (torn_tail == TornTail::kIsDamage ||
                    has_record_after(content, stored.valid_bytes, stored.layer_size)))) {
    return fail(ErrorCode::kCorrupt, "damaged: the record at byte {} fails its checksum", stored.valid_bytes);
  }
  return stored;
}

}  // namespace drover
