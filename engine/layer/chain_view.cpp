#include "engine/layer/chain_view.h"

namespace drover {

ChainView ChainView::stacked_with(const Layer& layer) const {
  ChainView stacked;
  stacked.files_ = files_;
  stacked.files_[layer.file.get()] = {layer.file, layer.sums, layer.map_file_bytes == 0};
  stacked.backing_ = backing_;
  stacked.backing_end_ = backing_end_;
  stacked.size_ = layer.size;
  stacked.layers_ = layers_;
  stacked.layers_.push_back(layer.file.get());
  return stacked;
}

ChainView ChainView::with_unflattened_layer(std::shared_ptr<const Layer> layer) const {
  // A shorter layer has to cut off what lies below.
  if (top_ || layer->size < size_) return with_layer(*layer);
  ChainView stacked = stacked_with(*layer);
  stacked.runs_ = runs_;
  stacked.moved_ = moved_;
  stacked.top_ = std::move(layer);
  return stacked;
}

ChainView ChainView::flattened() const {
  ChainView view = *this;
  view.runs_ = settled_runs();
  view.moved_ = {};
  view.top_ = nullptr;
  return view;
}

ChainView ChainView::with_layer(const Layer& layer) const {
  ChainView stacked = stacked_with(layer);
  const auto ours = settled_runs();
  std::vector<Run> runs;
  runs.reserve(ours->size() + layer.map.size());

  // Both lists are sorted, so one pass merges them.
  auto below = ours->begin();
  layer.map.tile(Range{0, layer.size}.blocks_touched(), [&](Range range, std::optional<BlockState> state) {
    if (state) {
      runs.push_back({range, state == BlockState::kData ? layer.file.get() : nullptr});
      return true;
    }
    while (below != ours->end() && below->range.end <= range.begin) ++below;
    for (auto run = below; run != ours->end() && run->range.begin < range.end; ++run) {
      runs.push_back({run->range.clipped_to(range), run->file});
    }
    return true;
  });
  // A clone may be shorter than the backing file. What it hides must not pass for what was never written.
  if (const Range tail{round_up(layer.size, kBlockBytes), backing_end_}; !tail.empty())
    runs.push_back({tail, nullptr});
  stacked.runs_ = std::make_shared<const std::vector<Run>>(std::move(runs));
  return stacked;
}

std::shared_ptr<const std::vector<ChainView::Run>> ChainView::settled_runs() const {
  if (moved_.end == 0 && !top_) return runs_;
  std::vector<Run> runs;
  runs.reserve(runs_->size() + (top_ ? top_->map.size() : 1));
  tile({0, UINT64_MAX}, [&runs](const Piece& piece) {
    if (piece.state != BlockState::kAbsent) runs.push_back({piece.range, piece.file});
    return true;
  });
  return std::make_shared<const std::vector<Run>>(std::move(runs));
}

ChainView ChainView::with_blocks_moved(std::size_t from, std::size_t to, std::uint64_t end) const {
  CHECK(from < layers_.size() && to < layers_.size());
  if (top_) return flattened().with_blocks_moved(from, to, end);
  ChainView view = *this;
  view.moved_ = {layers_[from], layers_[to], end};
  if (moved_.from != layers_[from] || moved_.to != layers_[to] || moved_.end > end)
    view.runs_ = settled_runs();
  return view;
}

ChainView ChainView::with_layers_merged(std::size_t lower, const Layer& merged) const {
  CHECK(lower + 1 < layers_.size());
  if (top_) return flattened().with_layers_merged(lower, merged);
  std::vector<Run> runs = *runs_;
  ChainView view = *this;
  // A move between the two ends here. Any other must be applied while its files are still there.
  const auto is_merged = [&](const File* file) {
    return file == layers_[lower] || file == layers_[lower + 1];
  };
  if (moved_.end > 0 && !(is_merged(moved_.from) && is_merged(moved_.to))) runs = *settled_runs();
  for (Run& run : runs) {
    if (is_merged(run.file)) run.file = merged.file.get();
  }
  view.runs_ = std::make_shared<const std::vector<Run>>(std::move(runs));
  view.moved_ = {};
  std::erase_if(view.files_, [&](const auto& held) { return is_merged(held.first); });
  view.files_[merged.file.get()] = {merged.file, merged.sums, false};
  std::erase(view.layers_, layers_[lower + 1]);
  view.layers_[lower] = merged.file.get();
  return view;
}

ChainView ChainView::of_backing(const Layer& backing) {
  ChainView view = ChainView{}.with_layer(backing);
  view.layers_.clear();
  view.backing_ = backing.file.get();
  view.backing_end_ = round_up(backing.size, kBlockBytes);
  return view;
}

std::optional<std::size_t> ChainView::depth_of(const File* file) const {
  const auto found = std::ranges::find(layers_, file);
  return found == layers_.end() ? std::nullopt : std::optional<std::size_t>{found - layers_.begin()};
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
