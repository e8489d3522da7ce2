#include "engine/replica/layer_location.h"

namespace drover {

Result<Layer> load_layer(FileSystem& fs, const LayerLocation& location, OpenMode mode) {
  if (location.map_path.empty()) return open_unmapped_layer(fs, location.path, Reserved::kIsData);
  if (location.base) return location.base->as_layer();
  Layer layer = TRY(open_mapped_layer(fs, location.path, location.map_path, mode, location.torn_tail));
  if (!location.sums_path.empty())
    layer.sums = TRY(BlockSums::open(fs, location.sums_path, location.sums_mode));
  return layer;
}

Result<std::shared_ptr<const ChainView>> load_chain(FileSystem& fs, const ChainLocation& chain) {
  std::shared_ptr<const ChainView> view = chain.backing;
  for (const LayerLocation& location : chain.layers)
    view = std::make_shared<ChainView>(view->with_layer(TRY(load_layer(fs, location))));
  return view;
}

}  // namespace drover
