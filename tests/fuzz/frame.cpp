#include "sparse/protocol/frame.h"

#include "sparse/protocol/compression.h"
#include "sparse/protocol/native_wire.h"
#include "tests/fuzz/fuzz.h"

void drover::fuzz(Bytes input) {
  constexpr std::uint64_t kSize = kMiB + 512;
  if (const auto ranges = native::decode_ranges(input, kSize))
    CHECK(
        std::ranges::all_of(*ranges, [](Range each) { return each.begin <= each.end && each.end <= kSize; }));
  if (const auto cuts = native::decode_cuts(input, kSize))
    CHECK(std::ranges::is_sorted(*cuts) && (cuts->empty() || cuts->back() < kSize));
  HttpResponse granting = native::encode_grant({});
  granting.body = text_of(input);
  if (const auto grant = native::decode_grant(granting, kSize))
    CHECK(std::ranges::all_of(grant->pieces, [](Range each) { return !each.empty() && each.end <= kSize; }));
  if (input.size() < kFrameHeaderBytes) return;
  const Result<FrameHeader> header = decode_frame_header(input.first(kFrameHeaderBytes), input.size());
  if (!header) return;
  const auto intervals =
      decode_frame_table(*header, input.subspan(kFrameHeaderBytes, header->table_bytes()), kSize);
  if (!intervals) return;
  CHECK(intervals->back().range.end <= kSize);
  const std::size_t head_bytes = kFrameHeaderBytes + header->table_bytes();
  std::vector<std::byte> inflated(header->data_bytes);
  if (header->compressed && !Decompressor{}.decompress(input.subspan(head_bytes), inflated)) return;
  std::ignore =
      verify_frame(input.first(head_bytes), header->compressed ? Bytes{inflated} : input.subspan(head_bytes));
}
