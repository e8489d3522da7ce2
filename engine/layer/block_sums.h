#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "sparse/disk/file_system.h"

// The checksums of a layer's data blocks. docs/disk-format.md has the file's layout.
namespace drover {

inline constexpr std::uint64_t kUnknownSum = 0;
inline constexpr std::uint64_t kZeroBlockSum = 1;

struct BlockSum {
  std::uint64_t offset = 0;
  std::uint64_t sum = kUnknownSum;
};

inline std::size_t blocks_in(std::uint64_t bytes) { return round_up(bytes, kBlockBytes) / kBlockBytes; }

// A short last block counts as padded with zeros, so growing a layer changes no sum.
std::uint64_t sum_of_block(std::uint64_t offset, Bytes block);
// `packed` holds the bytes of `ranges`, one after another. Each starts at a block.
std::vector<BlockSum> sums_of(std::span<const Range> ranges, Bytes packed);

Error damaged_block(const std::string& layer_path, std::uint64_t offset);
// For the outcome of reading a layer's data. A sector that the disk cannot read is repaired as any damage is.
Result<void> unreadable_as_damaged(const Result<void>& read);

// An entry means something only while the layer's map calls its block data. Lists of blocks are in order.
// Safe from any thread.
class BlockSums {
 public:
  // Whether a block without a sum is damaged, in a file that is marked as having them all.
  enum class Missing : std::uint8_t { kIsDamage, kIsAccepted };
  // Null if there is no such file.
  static Result<std::shared_ptr<BlockSums>> open(FileSystem& fs, const std::string& path, OpenMode mode,
                                                 Missing missing = Missing::kIsDamage);
  // Makes the file if it is absent, and as long as a layer of `layer_size` needs.
  static Result<std::shared_ptr<BlockSums>> open_for_head(FileSystem& fs, const std::string& path,
                                                          std::uint64_t layer_size);
  // A synced file without sums, in place of any that is there.
  static Result<void> create(FileSystem& fs, const std::string& path, bool is_complete);
  explicit BlockSums(std::unique_ptr<File> file);

  // The file was complete when it was opened, so a block without a sum is damaged.
  bool must_have_all() const { return must_have_all_; }

  // For a cache. A page is 4 KiB of the file, in the host's byte order.
  using Page = std::array<std::uint64_t, kBlockBytes / sizeof(std::uint64_t)>;
  struct Place {
    std::uint64_t page = 0;
    std::size_t index = 0;
  };
  static Place place_of(std::uint64_t offset);
  Result<void> read_page(std::uint64_t number, Page& page);
  bool read_page_if_cached(std::uint64_t number, Page& page);
  Result<void> write_page(std::uint64_t number, Page page);
  std::uint64_t name_hash() const { return name_hash_; }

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
  const std::unique_ptr<File> file_;
  const std::uint64_t name_hash_;
  bool must_have_all_ = false;
};

}  // namespace drover
