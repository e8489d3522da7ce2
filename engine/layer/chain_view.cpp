#include "engine/layer/chain_view.h"

namespace drover {

ChainView ChainView::with_layer(const Layer& layer) const {
  ChainView stacked;
  stacked.files_ = files_;
  stacked.files_.push_back(layer.file);
  stacked.backing_ = backing_;
  stacked.size_ = layer.size;
  stacked.runs_.reserve(runs_.size() + layer.map.size());

  // Both lists are sorted, so one pass merges them.
  auto below = runs_.begin();
  layer.map.tile(Range{0, layer.size}.blocks_touched(), [&](Range range, std::optional<BlockState> state) {
    if (state) {
      stacked.runs_.push_back({range, state == BlockState::kData ? layer.file.get() : nullptr});
      return true;
    }
    while (below != runs_.end() && below->range.end <= range.begin) ++below;
    for (auto run = below; run != runs_.end() && run->range.begin < range.end; ++run) {
      stacked.runs_.push_back({run->range.clipped_to(range), run->file});
    }
    return true;
  });
  return stacked;
}

ChainView ChainView::of_backing(const Layer& backing) {
  ChainView view = ChainView{}.with_layer(backing);
  view.backing_ = backing.file.get();
  return view;
}

}  // namespace drover
