#include "engine/replica/snapshot_space.h"

#include "engine/layer/layer.h"
#include "engine/replica/catalog.h"
#include "engine/replica/file_names.h"

namespace drover {
namespace {

Result<std::string> version_of_map(FileSystem& fs, const std::string& layer_path) {
  const PathStatus status = TRY(fs.status(map_path_of(layer_path)));
  return fmt::format("{} {} {} ", layer_path, status.inode, status.modified_nanoseconds);
}

Result<BlockMap> read_map(FileSystem& fs, const std::string& path) {
  return TRY(open_mapped_layer(fs, path, map_path_of(path), OpenMode::kRead, TornTail::kIsPossible)).map;
}

Result<std::uint64_t> bytes_hidden_by(FileSystem& fs, const std::string& layer, const std::string& child) {
  const BlockMap upper = TRY(read_map(fs, child));
  if (upper.empty()) return 0;
  const BlockMap lower = TRY(read_map(fs, layer));
  std::uint64_t hidden = 0;
  upper.for_each([&](Range range, BlockState /*state*/) {
    lower.tile(range, [&hidden](Range piece, std::optional<BlockState> state) {
      if (state == BlockState::kData) hidden += piece.length();
      return true;
    });
  });
  return hidden;
}

}  // namespace

// A layer without children goes whole. With one child, only the blocks that the child hides are freed. A
// layer with several stays, and so does a shared one.
Result<std::map<std::string, std::uint64_t>> SnapshotSpace::freed_by_deletion(
    FileSystem& fs, const std::string& directory,
    const std::map<std::string, std::uint64_t>& exclusive_bytes) {
  const Catalog catalog = TRY(load_catalog(fs, directory));
  std::map<std::string, std::uint64_t> freed;
  std::map<std::string, std::uint64_t> hidden_bytes;
  for (const auto& [layer, bytes] : exclusive_bytes) {
    const std::optional<std::string> snapshot = snapshot_of_layer(layer);
    if (!snapshot || !catalog.layers.contains(layer) || catalog.layers.at(layer).record.removed) continue;
    const std::vector<std::string> children = catalog.children_of(layer);
    if (children.empty()) freed[*snapshot] = bytes;
    if (children.size() != 1) continue;

    const std::string path = fmt::format("{}/{}", directory, layer);
    const std::string child = fmt::format("{}/{}", directory, children.front());
    const std::string versions = TRY(version_of_map(fs, path)) + TRY(version_of_map(fs, child));
    const auto known = hidden_bytes_.find(versions);
    hidden_bytes[versions] =
        known != hidden_bytes_.end() ? known->second : TRY(bytes_hidden_by(fs, path, child));
    freed[*snapshot] = std::min(bytes, hidden_bytes[versions]);
  }
  hidden_bytes_ = std::move(hidden_bytes);
  return freed;
}

}  // namespace drover
