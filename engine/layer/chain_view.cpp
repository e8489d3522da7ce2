#include "engine/layer/chain_view.h"

namespace drover {

ChainView ChainView::with_layer(const Layer& layer) const {
  ChainView stacked;
  stacked.files_ = files_;
  stacked.files_[layer.file.get()] = {layer.file, layer.sums, layer.map_file_bytes == 0};
  stacked.backing_ = backing_;
  stacked.backing_end_ = backing_end_;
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
  // A clone may be shorter than the backing file. What it hides must not pass for what was never written.
  if (const Range tail{round_up(layer.size, kBlockBytes), backing_end_}; !tail.empty())
    stacked.runs_.push_back({tail, nullptr});
  return stacked;
}

ChainView ChainView::of_backing(const Layer& backing) {
  ChainView view = ChainView{}.with_layer(backing);
  view.backing_ = backing.file.get();
  view.backing_end_ = round_up(backing.size, kBlockBytes);
  return view;
}

std::string ChainView::foreign_versions() const {
  std::string versions;
  for (const auto& [key, held] : files_) {
    if (!held.is_foreign) continue;
    if (const auto info = held.file->info()) versions += info->version + " ";
  }
  return versions;
}

}  // namespace drover
