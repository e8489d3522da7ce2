#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "sparse/transfer/batch.h"

// A frame is a batch on the wire: a header, a table of intervals, then the data, perhaps compressed.
// docs/wire-protocol.md has the layout.
namespace drover {

inline constexpr std::size_t kFrameHeaderBytes = 40;
inline constexpr std::size_t kFrameIntervalBytes = 8;
inline constexpr std::size_t kMaxFrameIntervals = 4096;
inline constexpr std::size_t kMaxFrameDataBytes = 4 * kMiB;
inline constexpr std::size_t kMaxFrameBytes =
    kFrameHeaderBytes + kMaxFrameIntervals * kFrameIntervalBytes + kMaxFrameDataBytes;

// The header and the table. The checksum covers both, and the data as it was before compression.
std::string encode_frame_head(const Batch& batch, bool compressed);

struct FrameHeader {
  bool compressed = false;
  std::uint32_t interval_count = 0;
  std::uint32_t data_bytes = 0;
  std::uint64_t offset = 0;
  std::uint64_t data_done = 0;

  std::size_t table_bytes() const { return interval_count * kFrameIntervalBytes; }
};

// Checks the limits, and that the parts add up to `frame_bytes`.
Result<FrameHeader> decode_frame_header(Bytes header, std::uint64_t frame_bytes);

// Checks that the intervals are aligned, lie inside the content, and hold as much data as the header says.
Result<std::vector<Interval>> decode_frame_table(const FrameHeader& header, Bytes table,
                                                 std::uint64_t content_size);

Result<void> verify_frame(Bytes head, Bytes data);

}  // namespace drover
