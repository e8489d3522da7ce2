#pragma once

#include <array>
#include <memory>
#include <unordered_map>

#include "engine/layer/block_sums.h"
#include "sparse/base/mutex.h"

namespace drover {

// Where a read may take its bytes from.
enum class ReadFrom : std::uint8_t {
  kMemory,  // It fails rather than wait for the disk.
  kAnywhere,
  kDisk,  // Past the page cache, if the buffer is aligned.
};

Result<void> read_file(File& file, std::uint64_t offset, MutableBytes into, ReadFrom from);

// The pages of layers' checksums that are in use, so that checking a read or taking a write costs no system
// call. It holds up to 16 MiB, which covers 8 GiB of data, and then each page displaces another. Safe from
// any task.
class SumCache {
 public:
  // Both take the sums of consecutive blocks, from the one at `offset`.
  Result<void> load(BlockSums& sums, std::uint64_t offset, std::span<std::uint64_t> into, ReadFrom from);
  // They reach the file when their page is displaced or written back.
  Result<void> store(BlockSums& sums, std::uint64_t offset, std::span<const std::uint64_t> values);
  // Loads the pages for `blocks`, and gives them space in the file, so that a full disk fails no write-back.
  Result<void> reserve(BlockSums& sums, Range blocks, ReadFrom from);
  Result<void> write_back();
  // Has the pages for `blocks` written back, where the file no longer holds what was read from it.
  Result<void> repair_file(BlockSums& sums, Range blocks);
  // For sums that something else writes to the file. The next load reads them again.
  void forget(const BlockSums& sums, Range blocks);
  void forget_all();

 private:
  struct Page {
    BlockSums* owner = nullptr;
    std::uint64_t number = 0;
    bool is_dirty = false;
    bool has_space = false;
    BlockSums::Page entries{};
  };
  struct Stripe {
    Mutex mutex;
    std::unordered_map<std::uint64_t, Page> slots GUARDED_BY(mutex);
  };

  // Calls `visit(Page&, entries, done)` for each page, with its entries of `blocks` and how many came before.
  template <class Visitor>
  Result<void> for_each_page(BlockSums& sums, Range blocks, ReadFrom from, Visitor visit);
  static Result<void> fill(Page& page, BlockSums& sums, std::uint64_t number, ReadFrom from);

  // A miss holds its stripe while it waits for the disk.
  std::array<Stripe, 32> stripes_;
};

Result<bool> has_unknown_sum(SumCache& cache, BlockSums& sums, Range blocks, ReadFrom from);

// Checks `data`, which was read at `offset` from the file that `sums` belongs to. It is whole blocks, but for
// the last of a layer.
Result<void> verify_blocks(SumCache& cache, BlockSums& sums, const File& file, std::uint64_t offset,
                           Bytes data, ReadFrom from);

}  // namespace drover
