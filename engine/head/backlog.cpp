#include "engine/head/backlog.h"

namespace drover {
namespace {

// Writing more than this twice takes longer than a second sync.
constexpr std::uint64_t kMaxKeptBytes = 256 * kKiB;
constexpr std::size_t kMaxKeptSums = 16384;
constexpr std::size_t kMaxKeptEntries = 4096;

}  // namespace

void add_data_entry(JournalRecord& record, std::uint64_t offset, Bytes data,
                    std::span<const std::uint64_t> sums) {
  record.entries.push_back({Range::at(offset, data.size()).blocks_touched(), JournalEntry::Kind::kData});
  record.sums.insert(record.sums.end(), sums.begin(), sums.end());
  record.blocks.append(text_of(data)).resize(round_up(record.blocks.size(), kBlockBytes));
}

void Backlog::add_data(std::uint64_t offset, Bytes data, std::span<const std::uint64_t> sums) {
  if (!record_) return;
  if (record_->sums.size() + sums.size() > kMaxKeptSums || record_->entries.size() >= kMaxKeptEntries)
    return overflow();
  if (!needs_data_sync_ && record_->blocks.size() + data.size() <= kMaxKeptBytes)
    return add_data_entry(*record_, offset, data, sums);
  if (!std::exchange(needs_data_sync_, true)) {
    std::string{}.swap(record_->blocks);
    for (JournalEntry& entry : record_->entries) {
      if (entry.kind == JournalEntry::Kind::kData) entry.kind = JournalEntry::Kind::kSums;
    }
  }
  record_->entries.push_back({Range::at(offset, data.size()).blocks_touched(), JournalEntry::Kind::kSums});
  record_->sums.insert(record_->sums.end(), sums.begin(), sums.end());
}

void Backlog::add_zeros(Range blocks) {
  if (!record_) return;
  if (record_->entries.size() >= kMaxKeptEntries) return overflow();
  record_->entries.push_back({blocks, JournalEntry::Kind::kZero});
}

void Backlog::overflow() { record_.reset(); }

}  // namespace drover
