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

// The chain of a snapshot, or else those of some layers that the lender has. All are given by id.
struct WantedLayers {
  std::string snapshot;
  std::set<std::string> layers;
  // Each only if the lender has it from a linked clone's source.
  std::set<std::string> layers_if_linked;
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

  Result<LinkedLayers> lend_layers(const WantedLayers& wanted, const std::string& folder);
  // Makes a new replica a linked clone, wholly or not at all. The order's sources are filled in if they are
  // needed.
  Result<void> link_clone(const NewSnapshot& snapshot, FlattenOrder order, const Linker& link);
  Result<SharedLayers> shared_layers();

 private:
  LayerStore& store_;
};

}  // namespace drover
