#pragma once

#include <memory>
#include <span>
#include <vector>

#include "sparse/disk/file_system.h"

// The checksums of a sealed layer's data blocks. docs/disk-format.md has the file's layout.
namespace drover {

inline constexpr std::uint64_t kUnknownSum = 0;
inline constexpr std::uint64_t kZeroBlockSum = 1;

struct BlockSum {
  std::uint64_t offset = 0;
  std::uint64_t sum = kUnknownSum;
};

// A short last block counts as padded with zeros, so growing a layer changes no sum.
std::uint64_t sum_of_block(std::uint64_t offset, Bytes block);
// `packed` holds the bytes of `ranges`, one after another. Each starts at a block.
std::vector<BlockSum> sums_of(std::span<const Range> ranges, Bytes packed);

Error damaged_block(const std::string& layer_path, std::uint64_t offset);

// An entry means something only while the layer's map calls its block data. Lists of blocks are in order.
// Safe from any thread.
class BlockSums {
 public:
  // Null if there is no such file.
  static Result<std::shared_ptr<BlockSums>> open(FileSystem& fs, const std::string& path, OpenMode mode);
  explicit BlockSums(std::unique_ptr<File> file) : file_{std::move(file)} {}

  // What is stored for the offsets of `blocks`.
  Result<std::vector<std::uint64_t>> load(std::span<const BlockSum> blocks);

  // A caller that owns the entries between its blocks can have them cleared, in far fewer writes.
  enum class Gaps : std::uint8_t { kKeep, kMayClear };
  Result<void> store(std::span<const BlockSum> blocks, Gaps gaps = Gaps::kKeep);

  // Fails if a sum of data just read is not the stored one. Stores those not known yet, if there is room.
  Result<void> verify(std::span<const BlockSum> actual, const std::string& layer_path);

  // Frees the entries of the blocks before `offset`.
  Result<void> discard_before(std::uint64_t offset);
  Result<void> sync() { return file_->sync(); }
  // Whether every block has had its sum taken.
  Result<bool> is_complete();
  Result<void> mark_complete();

 private:
  std::unique_ptr<File> file_;
};

}  // namespace drover
