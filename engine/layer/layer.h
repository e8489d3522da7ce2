#pragma once

#include <memory>
#include <string>

#include "engine/layer/block_map.h"
#include "engine/layer/block_sums.h"
#include "sparse/disk/file_system.h"

namespace drover {

// A sparse raw file, in which a byte's offset is its offset in the volume, and the map of what it holds.
struct Layer {
  std::shared_ptr<File> file;
  std::uint64_t size = 0;
  BlockMap map;
  // The length of the valid part of the map's file; zero if the map was derived.
  std::uint64_t map_file_bytes = 0;
  // Null for a head of format 1, and for a layer of Longhorn's.
  std::shared_ptr<BlockSums> sums;
};

inline std::string map_path_of(const std::string& layer_path) { return layer_path + ".map"; }
inline std::string sums_path_of(const std::string& layer_path) { return layer_path + ".sums"; }

// Neither opens the sums.
Result<Layer> open_mapped_layer(FileSystem& fs, const std::string& path, const std::string& map_path,
                                OpenMode mode, TornTail torn_tail);
// For a file that has no map: Longhorn's layers, and images.
Result<Layer> open_unmapped_layer(FileSystem& fs, const std::string& path, Reserved reserved);

// From the map's header. The data file may be longer, after a crash in the middle of growing.
Result<std::uint64_t> read_layer_size(FileSystem& fs, const std::string& map_path);

// Both sync their files, and leave syncing the directory to the caller.
Result<Layer> create_layer(FileSystem& fs, const std::string& path, const std::string& map_path,
                           std::uint64_t size);
Result<void> save_map(FileSystem& fs, const std::string& map_path, const Layer& layer);

// Makes it `size` bytes long. The part of a backing file that lay past its end stays hidden.
void grow_layer(Layer& layer, std::uint64_t size, std::uint64_t backing_size);

}  // namespace drover
