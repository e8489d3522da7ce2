#include "sparse/protocol/frame.h"

#include "sparse/base/hash.h"

namespace drover {
namespace {

constexpr std::uint32_t kMagic = 0x44524631;  // "DRF1"
constexpr std::uint32_t kCompressedFlag = 1;
constexpr std::size_t kChecksumBytes = 8;
constexpr int kKindShift = 56;

template <class... Args>
Error corrupt(fmt::format_string<Args...> format, Args&&... args) {
  return fail(ErrorCode::kCorrupt, format, std::forward<Args>(args)...).while_doing("corrupt frame");
}

}  // namespace

std::string encode_frame_head(const Batch& batch, bool compressed) {
  CHECK(batch.intervals.size() <= kMaxFrameIntervals && batch.data.size() <= kMaxFrameDataBytes);
  ByteWriter checked;
  checked.put(kMagic)
      .put(compressed ? kCompressedFlag : 0U)
      .put(static_cast<std::uint32_t>(batch.intervals.size()))
      .put(static_cast<std::uint32_t>(batch.data.size()))
      .put(batch.span().begin)
      .put(batch.data_done);
  for (const auto& [range, kind] : batch.intervals) {
    checked.put(std::uint64_t{static_cast<std::uint8_t>(kind)} << kKindShift | range.length());
  }
  return ByteWriter{}
      .put(checksum64(checked.bytes(), checksum64(batch.data)))
      .put_text(checked.text())
      .text();
}

Result<FrameHeader> decode_frame_header(Bytes header, std::uint64_t frame_bytes) {
  ByteReader reader{header.subspan(kChecksumBytes)};
  if (reader.get<std::uint32_t>() != kMagic) return corrupt("wrong magic number");
  const auto flags = reader.get<std::uint32_t>();
  if ((flags & ~kCompressedFlag) != 0) return corrupt("unknown flags {:#x}", flags);
  const FrameHeader decoded{.compressed = flags != 0,
                            .interval_count = reader.get<std::uint32_t>(),
                            .data_bytes = reader.get<std::uint32_t>(),
                            .offset = reader.get<std::uint64_t>(),
                            .data_done = reader.get<std::uint64_t>()};
  if (decoded.interval_count == 0 || decoded.interval_count > kMaxFrameIntervals) {
    return corrupt("{} intervals, where the limit is 1 to {}", decoded.interval_count, kMaxFrameIntervals);
  }
  if (decoded.data_bytes > kMaxFrameDataBytes) {
    return corrupt("{} bytes of data, past the limit of {}", decoded.data_bytes, kMaxFrameDataBytes);
  }
  const std::uint64_t head_bytes = kFrameHeaderBytes + decoded.table_bytes();
  const std::uint64_t plain_bytes = head_bytes + decoded.data_bytes;
  if (frame_bytes < head_bytes || frame_bytes > plain_bytes ||
      (!decoded.compressed && frame_bytes != plain_bytes)) {
    return corrupt("it is {} bytes long, but its header describes {}", frame_bytes, plain_bytes);
  }
  return decoded;
}

Result<std::vector<Interval>> decode_frame_table(const FrameHeader& header, Bytes table,
                                                 std::uint64_t content_size) {
  std::vector<Interval> intervals;
  std::uint64_t offset = header.offset;
  for (ByteReader reader{table}; reader.remaining() > 0; offset = intervals.back().range.end) {
    const auto entry = reader.get<std::uint64_t>();
    const std::uint64_t kind = entry >> kKindShift;
    const std::uint64_t length = entry ^ kind << kKindShift;
    if (kind > static_cast<std::uint8_t>(IntervalKind::kSame))
      return corrupt("unknown interval kind {}", kind);
    if (!fits_within(offset, length, content_size)) {
      return corrupt("the interval of {} bytes at {} lies outside the file of {} bytes", length, offset,
                     content_size);
    }
    if (length == 0 || (length % kBlockBytes != 0 && offset + length != content_size)) {
      return corrupt("the interval of {} bytes at {} is not made of whole blocks", length, offset);
    }
    intervals.push_back({Range::at(offset, length), static_cast<IntervalKind>(kind)});
  }
  if (const std::uint64_t listed = total_length(data_ranges(intervals)); listed != header.data_bytes) {
    return corrupt("its intervals list {} bytes of data, but its header says {}", listed, header.data_bytes);
  }
  return intervals;
}

Result<void> verify_frame(Bytes head, Bytes data) {
  if (ByteReader{head}.get<std::uint64_t>() == checksum64(head.subspan(kChecksumBytes), checksum64(data))) {
    return {};
  }
  return corrupt("the checksum does not match");
}

}  // namespace drover
