#include "tests/simulation/sector_model.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cstring>

namespace drover {
namespace {

constexpr std::uint64_t kStampedBytes = 512;
using SectorWords = std::array<std::uint64_t, kStampedBytes / sizeof(std::uint64_t)>;

SectorWords sector_with(std::uint64_t sector, Stamp stamp) {
  SectorWords words;
  words.fill(stamp == kZeroStamp ? 0 : sector << 32 | stamp);
  return words;
}

}  // namespace

std::vector<std::byte> stamped_data(Range range, Stamp stamp) {
  std::vector<std::byte> data(range.length());
  for (std::uint64_t at = 0; at < data.size(); at += kStampedBytes)
    std::memcpy(&data[at], sector_with((range.begin + at) / kStampedBytes, stamp).data(), kStampedBytes);
  return data;
}

std::vector<Stamp> stamps_in(std::uint64_t offset, Bytes data) {
  std::vector<Stamp> stamps;
  for (std::uint64_t at = 0; at < data.size(); at += kStampedBytes) {
    std::uint64_t word = 0;
    std::memcpy(&word, &data[at], sizeof word);
    const auto stamp = static_cast<Stamp>(word);
    const SectorWords whole = sector_with((offset + at) / kStampedBytes, stamp);
    stamps.push_back(std::memcmp(&data[at], whole.data(), kStampedBytes) == 0 ? stamp : kGarbageStamp);
  }
  return stamps;
}

SectorModel::SectorModel(std::uint64_t max_size) : flushed_(max_size / kStampedBytes, kZeroStamp) {}

std::uint64_t SectorModel::begin_change(Range range, Stamp stamp) {
  changes_.push_back({++clock_, {range.begin / kStampedBytes, range.end / kStampedBytes}, stamp});
  return clock_;
}

void SectorModel::acknowledge(std::uint64_t change, bool is_durable) {
  const auto found = std::ranges::find(changes_, change, &Change::number);
  found->acknowledged_at = ++clock_;
  found->is_durable = is_durable;
}

void SectorModel::end_flush(std::uint64_t began) {
  changes_.remove_if([&](const Change& change) {
    if (change.acknowledged_at > began) return false;
    std::fill_n(&flushed_[change.sectors.begin], change.sectors.length(), change.stamp);
    return true;
  });
}

void SectorModel::make_durable(Certain certain) {
  for (Change& change : changes_) change.is_durable = change.is(certain);
}

std::vector<Range> SectorModel::unflushed_ranges() const {
  std::vector<Range> ranges;
  for (const Change& change : changes_)
    ranges.push_back({change.sectors.begin * kStampedBytes, change.sectors.end * kStampedBytes});
  return ranges;
}

void SectorModel::settle(std::uint64_t offset, std::span<const Stamp> seen) {
  std::ranges::copy(seen, &flushed_[offset / kStampedBytes]);
}

Result<void> SectorModel::check(std::uint64_t offset, std::span<const Stamp> seen, Certain certain) const {
  std::vector<Stamp> allowed;
  for (std::uint64_t sector = offset / kStampedBytes; const Stamp stamp : seen) {
    allowed.assign(1, flushed_[sector]);
    for (const Change& change : changes_) {
      if (sector < change.sectors.begin || sector >= change.sectors.end) continue;
      if (change.is(certain)) allowed.clear();
      allowed.push_back(change.stamp);
    }
    if (std::ranges::count(allowed, stamp) == 0) {
      return fail(ErrorCode::kCorrupt, "the sector at {} is from write {}, and must be from one of {}",
                  sector * kStampedBytes, stamp, allowed);
    }
    ++sector;
  }
  return {};
}

}  // namespace drover
