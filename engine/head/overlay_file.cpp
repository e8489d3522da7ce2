#include "engine/head/overlay_file.h"

#include <algorithm>

#include "sparse/transfer/batch.h"

namespace drover {

Error OverlayFile::read_only() const {
  return fail(ErrorCode::kUnsupported, "{} is only being read", path());
}

Result<void> OverlayFile::read(std::uint64_t offset, MutableBytes into) {
  TRY(below_->read(offset, into));
  const Range range = Range::at(offset, into.size());
  for (auto block = blocks_.lower_bound(round_down(offset, kBlockBytes));
       block != blocks_.end() && block->first < range.end; ++block) {
    const Range part = Range::at(block->first, kBlockBytes).clipped_to(range);
    copy_bytes(bytes_of(block->second).subspan(part.begin - block->first, part.length()),
               into.subspan(part.begin - offset));
  }
  return {};
}

Result<void> OverlayFile::write(std::uint64_t offset, Bytes data) {
  if (is_frozen_) return read_only();
  for (const Range part : cut_at_multiples(std::array{Range::at(offset, data.size())}, kBlockBytes)) {
    const std::uint64_t start = round_down(part.begin, kBlockBytes);
    const auto [block, is_new] = blocks_.try_emplace(start, kBlockBytes, '\0');
    const MutableBytes content = mutable_bytes_of(block->second);
    if (is_new && part.length() < kBlockBytes) TRY(below_->read(start, content));
    copy_bytes(data.subspan(part.begin - offset, part.length()), content.subspan(part.begin - start));
  }
  return {};
}

}  // namespace drover
