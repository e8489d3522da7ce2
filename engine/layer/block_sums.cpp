#include "engine/layer/block_sums.h"

#include <endian.h>

#include <array>
#include <tuple>

#include "sparse/base/hash.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

constexpr std::string_view kCompleteMark = "DROVSUM1";
constexpr std::uint64_t kEntryBytes = sizeof(std::uint64_t);
// Entries this far apart are at most a page apart in the file.
constexpr std::uint64_t kNearBytes = kBlockBytes / kEntryBytes * kBlockBytes;
constexpr std::uint64_t kLongestRunBytes = 64 * kNearBytes;
constexpr std::uint64_t kOffsetMultiplier = 0x9e3779b97f4a7c15;

std::uint64_t position_of(const BlockSum& block) {
  return kCompleteMark.size() + block.offset / kBlockBytes * kEntryBytes;
}

void swap_byte_order(BlockSums::Page& page) {
  for (std::uint64_t& entry : page) entry = be64toh(entry);
}

// The first few of `blocks`, whose entries are worth one call.
class SumRange {
 public:
  SumRange(std::span<const BlockSum> blocks, std::uint64_t longest_step) {
    std::size_t count = 1;
    while (count < blocks.size() && blocks[count].offset - blocks[count - 1].offset <= longest_step &&
           blocks[count].offset - blocks.front().offset < kLongestRunBytes) {
      ++count;
    }
    blocks_ = blocks.first(count);
    entries_.resize(index_of(blocks_.back()) + 1);
  }

  std::span<const BlockSum> blocks() const { return blocks_; }
  std::uint64_t position() const { return position_of(blocks_.front()); }
  MutableBytes bytes() { return std::as_writable_bytes(std::span{entries_}); }
  std::uint64_t& entry_of(const BlockSum& block) { return entries_[index_of(block)]; }

 private:
  std::size_t index_of(const BlockSum& block) const {
    return (position_of(block) - position()) / kEntryBytes;
  }

  std::span<const BlockSum> blocks_;
  std::vector<std::uint64_t> entries_;
};

}  // namespace

std::uint64_t sum_of_block(std::uint64_t offset, Bytes block) {
  if (is_all_zero(block)) return kZeroBlockSum;
  if (block.size() < kBlockBytes) {
    std::array<std::byte, kBlockBytes> padded{};
    copy_bytes(block, padded);
    return sum_of_block(offset, padded);
  }
  // The offset is mixed in afterwards: a seed would cost XXH3 a fresh secret for every block.
  const std::uint64_t mixed = (checksum64(block) ^ offset) * kOffsetMultiplier;
  return std::max(mixed ^ mixed >> 32, kZeroBlockSum + 1);
}

Result<void> unreadable_as_damaged(const Result<void>& read) {
  if (read || read.error().code() != ErrorCode::kIo) return read;
  return Error{ErrorCode::kCorrupt, read.error().message()};
}

std::vector<BlockSum> sums_of(std::span<const Range> ranges, Bytes packed) {
  std::vector<BlockSum> sums;
  ByteReader data{packed};
  for (const Range block : cut_at_multiples(ranges, kBlockBytes)) {
    sums.push_back({block.begin, sum_of_block(block.begin, data.get_bytes(block.length()))});
  }
  return sums;
}

Error damaged_block(const std::string& layer_path, std::uint64_t offset) {
  return fail(ErrorCode::kCorrupt, "{} is damaged: the block at {} fails its checksum", layer_path, offset);
}

BlockSums::BlockSums(std::unique_ptr<File> file)
    : file_{std::move(file)}, name_hash_{checksum64(bytes_of(file_->path()))} {}

Result<std::shared_ptr<BlockSums>> BlockSums::open(FileSystem& fs, const std::string& path, OpenMode mode,
                                                   Missing missing) {
  auto file = fs.open(path, mode);
  if (!file && file.error().code() == ErrorCode::kNotFound) return nullptr;
  auto sums = std::make_shared<BlockSums>(TRY(std::move(file)));
  sums->must_have_all_ = missing == Missing::kIsDamage && TRY(sums->is_complete());
  return sums;
}

Result<std::shared_ptr<BlockSums>> BlockSums::open_for_head(FileSystem& fs, const std::string& path,
                                                            std::uint64_t layer_size) {
  if (!TRY(fs.exists(path))) {
    TRY(create(fs, path, false));
    TRY(fs.sync_directory(parent_directory(path)));
  }
  auto sums = TRY(open(fs, path, OpenMode::kWrite));
  if (!sums) return fail(ErrorCode::kCorrupt, "{} is missing", path);
  // The kernel does not say whether a page past the end is in memory.
  const std::uint64_t size = (place_of(layer_size).page + 1) * kBlockBytes;
  if (TRY(sums->file_->info()).size < size) TRY(sums->file_->resize(size));
  return sums;
}

Result<void> BlockSums::create(FileSystem& fs, const std::string& path, bool is_complete) {
  return write_synced_file(fs, path, is_complete ? kCompleteMark : "");
}

BlockSums::Place BlockSums::place_of(std::uint64_t offset) {
  const std::uint64_t position = position_of({offset});
  return {position / kBlockBytes, position % kBlockBytes / kEntryBytes};
}

Result<void> BlockSums::read_page(std::uint64_t number, Page& page) {
  TRY(file_->read(number * kBlockBytes, std::as_writable_bytes(std::span{page})));
  swap_byte_order(page);
  return {};
}

bool BlockSums::read_page_if_cached(std::uint64_t number, Page& page) {
  if (!file_->read_if_cached(number * kBlockBytes, std::as_writable_bytes(std::span{page}))) return false;
  swap_byte_order(page);
  return true;
}

Result<void> BlockSums::write_page(std::uint64_t number, Page page) {
  swap_byte_order(page);
  const std::size_t skipped = number == 0 ? kCompleteMark.size() : 0;
  return file_->write(number * kBlockBytes + skipped, std::as_bytes(std::span{page}).subspan(skipped));
}

Result<std::vector<std::uint64_t>> BlockSums::load(std::span<const BlockSum> blocks) {
  std::vector<std::uint64_t> stored;
  stored.reserve(blocks.size());
  while (stored.size() < blocks.size()) {
    SumRange run{blocks.subspan(stored.size()), kNearBytes};
    TRY(file_->read(run.position(), run.bytes()));
    for (const BlockSum& block : run.blocks()) stored.push_back(be64toh(run.entry_of(block)));
  }
  return stored;
}

Result<void> BlockSums::store(std::span<const BlockSum> blocks, Gaps gaps) {
  while (!blocks.empty()) {
    SumRange run{blocks, gaps == Gaps::kKeep ? kBlockBytes : kNearBytes};
    for (const BlockSum& block : run.blocks()) run.entry_of(block) = htobe64(block.sum);
    TRY(file_->write(run.position(), run.bytes()));
    blocks = blocks.subspan(run.blocks().size());
  }
  return {};
}

Result<void> BlockSums::verify(std::span<const BlockSum> actual, const std::string& layer_path) {
  const std::vector<std::uint64_t> stored = TRY(load(actual));
  std::vector<BlockSum> learned;
  for (std::size_t index = 0; index < actual.size(); ++index) {
    if (stored[index] == kUnknownSum && !must_have_all_) {
      learned.push_back(actual[index]);
    } else if (stored[index] != actual[index].sum) {
      return damaged_block(layer_path, actual[index].offset);
    }
  }
  std::ignore = store(learned);  // A full or read-only disk must not stop data from leaving it.
  return {};
}

Result<void> BlockSums::discard_before(std::uint64_t offset) {
  return file_->discard(Range{kCompleteMark.size(), position_of({offset})}.blocks_inside());
}

Result<bool> BlockSums::is_complete() {
  std::string mark(kCompleteMark.size(), '\0');
  TRY(file_->read(0, mutable_bytes_of(mark)));
  return mark == kCompleteMark;
}

Result<void> BlockSums::mark_complete() {
  TRY(file_->sync());
  return file_->write(0, bytes_of(kCompleteMark));
}

}  // namespace drover
