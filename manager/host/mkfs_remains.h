#pragma once

#include <array>
#include <optional>

#include "sparse/base/bytes.h"
#include "sparse/base/range.h"

// Telling what an unfinished mkfs has left from data, by the content alone: a clone, a snapshot or a backup
// has no record of the mkfs. Each `block` has kBlockBytes.
namespace drover {

// Stands in a device's first block while an ext filesystem is written, which has no such mark of its own. It
// holds a Bloom filter of the blocks that are to come, so that whatever else was written since shows.
class MkfsMarker {
 public:
  MkfsMarker();
  static std::optional<MkfsMarker> parse(Bytes first_block);

  void add(std::uint64_t offset, Bytes block);
  // True for the marker itself.
  bool lists(std::uint64_t offset, Bytes block) const;
  Bytes bytes() const { return block_; }

 private:
  std::array<std::byte, kBlockBytes> block_{};
};

// mkfs.xfs writes its superblock first, marked as in progress, and clears that mark last.
bool is_unfinished_xfs(Bytes first_block);
bool is_xfs_metadata(Bytes block);

// Whether it is part of an ext or XFS filesystem that has been mounted or holds files. There are such blocks
// all over one, so it shows even if its superblock is destroyed.
bool shows_use(Bytes block);

}  // namespace drover
