#pragma once

#include <map>
#include <string>

#include "sparse/disk/file_system.h"

namespace drover {

// Works out what deleting each of a replica's snapshots would free. It only reads the directory, so the
// replica may be running, and it reads a pair of block maps again only if one of them has changed.
class SnapshotSpace {
 public:
  // By snapshot name. `exclusive_bytes` has, by layer, the disk space of the layers that have no other link.
  Result<std::map<std::string, std::uint64_t>> freed_by_deletion(
      FileSystem& fs, const std::string& directory,
      const std::map<std::string, std::uint64_t>& exclusive_bytes);

 private:
  // By the versions of both maps: how much of a layer's data its child hides.
  std::map<std::string, std::uint64_t> hidden_bytes_;
};

}  // namespace drover
