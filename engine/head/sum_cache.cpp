#include "engine/head/sum_cache.h"

#include <algorithm>

#include "sparse/base/log.h"
#include "sparse/base/task_local.h"
#include "sparse/disk/io_queue.h"

namespace drover {
namespace {

// A prime, or pages that lie a power of two apart would share a few slots.
constexpr std::uint64_t kSlots = 4093;
constexpr TaskLocal<IoQueue> kDirectReadQueue;

Error not_in_memory() { return {ErrorCode::kUnavailable, "not in memory"}; }

// Layers start at different slots, as the same pages of several may be in use.
std::uint64_t slot_of(const BlockSums& sums, std::uint64_t page) {
  return (sums.name_hash() + page) % kSlots;
}

}  // namespace

Result<void> read_file(File& file, std::uint64_t offset, MutableBytes into, ReadFrom from) {
  if (from == ReadFrom::kAnywhere) return file.read(offset, into);
  if (from == ReadFrom::kMemory) return file.read_if_cached(offset, into) ? Result<void>{} : not_in_memory();
  return kDirectReadQueue.get_or_create().read(std::array{ReadRequest{&file, offset, into}});
}

Result<void> SumCache::fill(Page& page, BlockSums& sums, std::uint64_t number, ReadFrom from) {
  if (page.is_dirty) TRY(page.owner->write_page(page.number, page.entries));
  page.is_dirty = false;
  page.owner = nullptr;
  if (from != ReadFrom::kMemory) {
    TRY(sums.read_page(number, page.entries));
  } else if (!sums.read_page_if_cached(number, page.entries)) {
    return not_in_memory();
  }
  page.owner = &sums;
  page.number = number;
  page.has_space = !is_all_zero(std::as_bytes(std::span{page.entries}));
  return {};
}

template <class Visitor>
Result<void> SumCache::for_each_page(BlockSums& sums, Range blocks, ReadFrom from, Visitor visit) {
  const std::size_t count = blocks.blocks_touched().length() / kBlockBytes;
  for (std::size_t done = 0; done < count;) {
    const auto [number, index] = BlockSums::place_of(blocks.begin + done * kBlockBytes);
    const std::uint64_t slot = slot_of(sums, number);
    Stripe& stripe = stripes_[slot % stripes_.size()];
    const MutexLock lock{stripe.mutex};
    Page& page = stripe.slots[slot];
    if (page.owner != &sums || page.number != number) TRY(fill(page, sums, number, from));
    const auto entries =
        std::span{page.entries}.subspan(index, std::min(page.entries.size() - index, count - done));
    TRY(visit(page, entries, done));
    done += entries.size();
  }
  return {};
}

Result<void> SumCache::load(BlockSums& sums, std::uint64_t offset, std::span<std::uint64_t> into,
                            ReadFrom from) {
  return for_each_page(sums, Range::at(offset, into.size() * kBlockBytes), from,
                       [into](Page& /*page*/, std::span<std::uint64_t> entries, std::size_t done) {
                         std::ranges::copy(entries, into.subspan(done).begin());
                         return Result<void>{};
                       });
}

Result<void> SumCache::store(BlockSums& sums, std::uint64_t offset, std::span<const std::uint64_t> values) {
  return for_each_page(sums, Range::at(offset, values.size() * kBlockBytes), ReadFrom::kAnywhere,
                       [values](Page& page, std::span<std::uint64_t> entries, std::size_t done) {
                         std::ranges::copy(values.subspan(done, entries.size()), entries.begin());
                         page.is_dirty = true;
                         return Result<void>{};
                       });
}

Result<void> SumCache::reserve(BlockSums& sums, Range blocks, ReadFrom from) {
  return for_each_page(
      sums, blocks, from,
      [&sums](Page& page, std::span<std::uint64_t> /*entries*/, std::size_t /*done*/) -> Result<void> {
        if (!page.has_space) TRY(sums.write_page(page.number, page.entries));
        page.has_space = true;
        return {};
      });
}

Result<void> SumCache::write_back() {
  for (Stripe& stripe : stripes_) {
    const MutexLock lock{stripe.mutex};
    for (auto& [slot, page] : stripe.slots) {
      if (page.is_dirty) TRY(page.owner->write_page(page.number, page.entries));
      page.is_dirty = false;
    }
  }
  return {};
}

Result<void> SumCache::repair_file(BlockSums& sums, Range blocks) {
  return for_each_page(
      sums, blocks, ReadFrom::kAnywhere,
      [&sums](Page& page, std::span<std::uint64_t> entries, std::size_t /*done*/) {
        BlockSums::Page stored{};
        const auto counterpart =
            std::span{stored}.subspan(entries.data() - page.entries.data(), entries.size());
        if (page.is_dirty ||
            (sums.read_page(page.number, stored) && std::ranges::equal(entries, counterpart)))
          return Result<void>{};
        log_warning(
            "page {} of the head's checksums is damaged in its file, and is written again from memory",
            page.number);
        page.is_dirty = true;
        return Result<void>{};
      });
}

void SumCache::forget(const BlockSums& sums, Range blocks) {
  const std::uint64_t last = BlockSums::place_of(blocks.end - 1).page;
  for (std::uint64_t number = BlockSums::place_of(blocks.begin).page; number <= last; ++number) {
    const std::uint64_t slot = slot_of(sums, number);
    Stripe& stripe = stripes_[slot % stripes_.size()];
    const MutexLock lock{stripe.mutex};
    if (const auto page = stripe.slots.find(slot); page != stripe.slots.end()) {
      CHECK(!page->second.is_dirty);
      page->second.owner = nullptr;
    }
  }
}

void SumCache::forget_all() {
  for (Stripe& stripe : stripes_) {
    const MutexLock lock{stripe.mutex};
    stripe.slots.clear();
  }
}

Result<bool> has_unknown_sum(SumCache& cache, BlockSums& sums, Range blocks, ReadFrom from) {
  std::vector<std::uint64_t> stored(blocks_in(blocks.length()));
  TRY(cache.load(sums, blocks.begin, stored, from));
  return std::ranges::count(stored, kUnknownSum) > 0;
}

Result<void> verify_blocks(SumCache& cache, BlockSums& sums, const File& file, std::uint64_t offset,
                           Bytes data, ReadFrom from) {
  std::array<std::uint64_t, 64>
      some_sums;  // NOLINT(cppcoreguidelines-pro-type-member-init): load() fills it.
  while (!data.empty()) {
    const auto stored = std::span{some_sums}.first(std::min(some_sums.size(), blocks_in(data.size())));
    TRY(cache.load(sums, offset, stored, from));
    for (const std::uint64_t sum : stored) {
      const Bytes block = data.first(std::min(data.size(), kBlockBytes));
      if (sum == kUnknownSum ? sums.must_have_all() : sum != sum_of_block(offset, block))
        return damaged_block(file.path(), offset);
      data = data.subspan(block.size());
      offset += kBlockBytes;
    }
  }
  return {};
}

}  // namespace drover
