#pragma once

#include "engine/head/journal.h"
#include "engine/layer/chain_view.h"
#include "engine/layer/filling_layer.h"

namespace drover {

// Where a layer's files are and how to open them. Loading takes time in proportion to the extents, so it is
// kept apart from the catalog and its lock.
struct LayerLocation {
  std::string path;
  std::string map_path;   // Empty for a layer of Longhorn's.
  std::string sums_path;  // Empty if the sums are not wanted.
  OpenMode sums_mode = OpenMode::kRead;
  BlockSums::Missing missing_sums = BlockSums::Missing::kIsDamage;
  TornTail torn_tail = TornTail::kIsDamage;
  std::shared_ptr<FillingLayer> base;  // Stands for the files of a layer that is still arriving.
  // For a reader of a head in format 2, whose latest flushes may be in the journal alone.
  std::optional<JournalLocation> journal;
  std::uint64_t head_number = 0;
};

struct ChainLocation {
  std::shared_ptr<const ChainView> backing;
  std::vector<LayerLocation> layers;  // Root first.
};

Result<Layer> load_layer(FileSystem& fs, const LayerLocation& location, OpenMode mode = OpenMode::kRead);
Result<std::shared_ptr<const ChainView>> load_chain(FileSystem& fs, const ChainLocation& chain);

}  // namespace drover
