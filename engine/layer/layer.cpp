#include "engine/layer/layer.h"

namespace drover {
namespace {

// Over 250 million extents.
constexpr std::uint64_t kMaxMapFileBytes = 4 * kGiB;

}  // namespace

Result<Layer> open_mapped_layer(FileSystem& fs, const std::string& path, const std::string& map_path,
                                OpenMode mode, TornTail torn_tail) {
  std::shared_ptr<File> file = TRY(fs.open(path, mode));
  const std::string content =
      TRY(read_whole_file(fs, map_path, kMaxMapFileBytes).while_doing("read a block map"));
  StoredMap stored =
      TRY(decode_map_file(bytes_of(content), torn_tail).while_doing("read the block map " + map_path));
  if (const std::uint64_t size = TRY(file->info()).size; size < stored.layer_size) {
    return fail(ErrorCode::kCorrupt, "{} is damaged: it is {} bytes long, but its block map says {}", path,
                size, stored.layer_size);
  }
  return Layer{std::move(file), stored.layer_size, std::move(stored.map), stored.valid_bytes};
}

Result<Layer> open_unmapped_layer(FileSystem& fs, const std::string& path, Reserved reserved) {
  Layer layer{.file = TRY(fs.open(path, OpenMode::kRead))};
  layer.size = TRY(layer.file->info()).size;
  layer.map = TRY(derive_block_map(*layer.file, layer.size, reserved));
  return layer;
}

Result<std::uint64_t> read_layer_size(FileSystem& fs, const std::string& map_path) {
  std::string header(kMapHeaderBytes, '\0');
  TRY(TRY(fs.open(map_path, OpenMode::kRead))->read(0, mutable_bytes_of(header)));
  return decode_map_header(bytes_of(header)).while_doing("read the block map " + map_path);
}

Result<Layer> create_layer(FileSystem& fs, const std::string& path, const std::string& map_path,
                           std::uint64_t size) {
  std::shared_ptr<File> file = TRY(fs.open(path, OpenMode::kCreate));
  TRY(file->resize(size));
  TRY(file->sync());
  const std::string content = encode_map_file({}, size);
  TRY(write_synced_file(fs, map_path, content));
  return Layer{std::move(file), size, {}, content.size()};
}

Result<void> save_map(FileSystem& fs, const std::string& map_path, const Layer& layer) {
  return write_synced_file(fs, map_path, encode_map_file(layer.map, layer.size));
}

void grow_layer(Layer& layer, std::uint64_t size, std::uint64_t backing_size) {
  layer.map.assign({round_up(layer.size, kBlockBytes), round_up(std::min(size, backing_size), kBlockBytes)},
                   BlockState::kZero);
  layer.size = size;
}

}  // namespace drover
