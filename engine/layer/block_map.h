#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "sparse/base/range_map.h"
#include "sparse/disk/file.h"

// A layer's block map, and the file that stores it: a header, the whole map as one record, then a record of
// changes for each flush since. docs/disk-format.md has the layout.
namespace drover {

// The values are part of the disk format.
enum class BlockState : std::uint8_t {
  kAbsent = 0,  // Ask the parent.
  kData = 1,
  kZero = 2,
};

// Holds whole blocks only, and no kAbsent extents.
using BlockMap = RangeMap<BlockState>;

struct Extent {
  Range range;
  BlockState state = BlockState::kAbsent;
};

void apply_extent(BlockMap& map, Extent extent);

// The extent or gap with which `range` begins.
template <class Value>
std::pair<Range, std::optional<Value>> first_piece(const RangeMap<Value>& map, Range range) {
  std::pair<Range, std::optional<Value>> first;
  map.tile(range, [&first](Range piece, std::optional<Value> value) {
    first = {piece, value};
    return false;
  });
  return first;
}

// Longhorn's rule: whatever is allocated is data.
Result<BlockMap> derive_block_map(File& file, std::uint64_t layer_size, Reserved reserved);

std::string encode_map_file(const BlockMap& map, std::uint64_t layer_size);
// A record that is valid only at `file_offset`.
std::string encode_map_changes(std::span<const Extent> changes, std::uint64_t layer_size,
                               std::uint64_t file_offset);

// Only a crash in the middle of a flush may leave a partial record, and only as the last.
enum class TornTail : std::uint8_t { kIsDamage, kIsPossible };

struct StoredMap {
  BlockMap map;
  std::uint64_t layer_size = 0;
  std::uint64_t valid_bytes = 0;
};
// Where a map's file ends, and the checksum of the record that ends there.
struct MapEnd {
  std::uint64_t bytes = 0;
  std::uint64_t checksum = 0;

  bool operator==(const MapEnd&) const = default;
};

Result<MapEnd> read_map_end(File& map_file, std::uint64_t bytes);

inline constexpr std::size_t kMapHeaderBytes = 24;

// Gives the layer's size.
Result<std::uint64_t> decode_map_header(Bytes content);
Result<StoredMap> decode_map_file(Bytes content, TornTail torn_tail);

}  // namespace drover
