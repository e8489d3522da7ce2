#include "engine/layer/chain_extents.h"

namespace drover {
namespace {

// Two views may each have opened the file for themselves.
bool has_same_origin(const Piece& left, const Piece& right) {
  if (left.state != BlockState::kData || right.state != BlockState::kData)
    return left.state != BlockState::kData && right.state != BlockState::kData;
  return left.file->path() == right.file->path();
}

}  // namespace

std::vector<Range> changed_extents(const ChainView& view, const ChainView& base, std::uint64_t from,
                                   std::size_t limit) {
  std::vector<Range> extents;
  view.tile({from, view.size()}, [&](const Piece& ours) {
    return base.tile(ours.range, [&](const Piece& theirs) {
      if (has_same_origin(ours, theirs)) return true;
      if (!extents.empty() && extents.back().end == theirs.range.begin) {
        extents.back().end = theirs.range.end;
        return true;
      }
      if (extents.size() == limit) return false;
      extents.push_back(theirs.range);
      return true;
    });
  });
  return extents;
}

}  // namespace drover
