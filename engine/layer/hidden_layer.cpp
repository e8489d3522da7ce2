#include "engine/layer/hidden_layer.h"

#include "engine/layer/layer_merge.h"

namespace drover {
namespace {

constexpr std::size_t kLookupsPerStep = 16 * kExtentsPerStep;

}  // namespace

std::vector<Range> HiddenLayer::take_covered(const WritableLayer& head) {
  std::vector<Range> covered;
  std::uint64_t room = kBytesPerStep;
  Range rest{0, kMaxContentBytes};
  for (std::size_t lookups = 0;
       !rest.empty() && lookups < kLookupsPerStep && covered.size() < kExtentsPerStep && room > 0;
       ++lookups) {
    const auto [range, is_unchecked] = first_piece(unchecked, rest);
    rest.begin = range.end;
    if (!is_unchecked) continue;
    const auto [ours, state] = first_piece(layer.map, range);
    rest.begin = ours.end;
    if (!state) continue;
    Extent cover = head.first_durable_extent(ours);
    if (cover.state != BlockState::kAbsent) {
      if (state == BlockState::kData) {
        cover.range.end = std::min(cover.range.end, cover.range.begin + room);
        room -= cover.range.length();
      }
      covered.push_back(cover.range);
    }
    rest.begin = cover.range.end;
  }
  unchecked.erase({0, rest.begin});
  return covered;
}

}  // namespace drover
