#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "engine/layer/block_map.h"
#include "sparse/disk/file_system.h"

namespace drover {

// A sparse raw file, in which a byte's offset is its offset in the volume, and the map of what it holds.
struct Layer {
  std::shared_ptr<File> file;
  std::uint64_t size = 0;
  BlockMap map;
  // The length of the valid part of the map's file; zero if the map was derived.
  std::uint64_t map_file_bytes = 0;
};

inline std::string map_path_of(const std::string& layer_path) { return layer_path + ".map"; }

Result<Layer> open_mapped_layer(FileSystem& fs, const std::string& path, OpenMode mode, TornTail torn_tail);

// For a file that has no map: Longhorn's layers, and images.
Result<Layer> open_unmapped_layer(FileSystem& fs, const std::string& path, Reserved reserved);

// Both sync their files, and leave syncing the directory to the caller.
Result<Layer> create_layer(FileSystem& fs, const std::string& path, std::uint64_t size, BlockMap map = {});
Result<void> save_map(FileSystem& fs, const std::string& layer_path, const Layer& layer);

}  // namespace drover
