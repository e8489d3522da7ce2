#pragma once

#include <string>
#include <vector>

#include "sparse/disk/file_system.h"

namespace drover {

// A volume cut into cells of one size, and how many bytes of each are data.
struct DataMap {
  std::uint64_t size = 0;
  std::uint64_t cell_bytes = 0;
  std::vector<std::uint64_t> data_bytes;
};

// Of a snapshot, or of the head as last flushed if `snapshot` is empty; without the backing file. It takes no
// lock, so it disturbs no process that has the directory, and may fail or be off while that changes the tree.
Result<DataMap> read_data_map(FileSystem& fs, const std::string& directory, const std::string& snapshot,
                              std::uint32_t most_cells);

}  // namespace drover
