#pragma once

#include "engine/replica/seal.h"

namespace drover {

// What one replica has put into another's link folder.
struct LinkedLayers {
  std::vector<LayerEntry> layers;  // Parents first.
  // If the first is still arriving: that, where it comes from, and what is there.
  BaseRecord base;
  std::vector<std::string> sources;
  std::vector<Range> arrived;
};

// Has another replica link layers into the folder at this absolute path.
using Linker = std::function<Result<LinkedLayers>(const std::string& folder)>;

// The layers that have a hard link elsewhere, by names that are the same there.
struct SharedLayers {
  std::vector<std::string> all;
  std::vector<std::string> holding_up_purge;
};

// Shares sealed layers with other replicas on the same filesystem, by hard links.
class LayerLinks {
 public:
  explicit LayerLinks(LayerStore& store) : store_{store} {}

  // The chain of the snapshot of that id, or without one those of `layer_ids` that are here.
  Result<LinkedLayers> lend_layers(const std::string& snapshot_id, const std::set<std::string>& layer_ids,
                                   const std::string& folder);
  // Makes a new replica a linked clone, wholly or not at all. The order's sources are filled in if they are
  // needed.
  Result<void> link_clone(const NewSnapshot& snapshot, FlattenOrder order, const Linker& link);
  Result<SharedLayers> shared_layers();

 private:
  LayerStore& store_;
};

}  // namespace drover
