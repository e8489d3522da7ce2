#include "manager/host/mkfs_remains.h"

#include <algorithm>

#include "engine/format/byte_order.h"
#include "sparse/base/hash.h"

namespace drover {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t kSector = 512;
constexpr std::string_view kMarkerMagic = "Drover: an mkfs has begun here, and has not finished. Format 1.\n";
// The filter starts past the places where blkid and the kernel look for a superblock's magic number.
constexpr std::size_t kFilterOffset = 1280;
constexpr std::size_t kFilterBits = 8 * (kBlockBytes - kFilterOffset);
constexpr std::string_view kXfsLogMagic = "\xfe\xed\xba\xbe";

struct FilterBit {
  std::size_t index;
  std::byte mask;
};

std::array<FilterBit, 2> filter_bits_of(std::uint64_t offset, Bytes block) {
  const auto bit_of = [](std::uint64_t hash) {
    return FilterBit{kFilterOffset + hash % kFilterBits / 8, std::byte{1} << hash % 8};
  };
  const auto [first, second] = checksum128(block, offset);
  return {bit_of(first), bit_of(second)};
}

bool is_superblock_of_mounted_ext(std::string_view sector) {
  constexpr std::size_t kMountTime = 44;
  constexpr std::size_t kMountCount = 52;
  return sector.substr(56).starts_with("\x53\xef") &&
         (little_endian_at<std::uint32_t>(sector, kMountTime) != 0 ||
          little_endian_at<std::uint16_t>(sector, kMountCount) != 0);
}

// A new journal is a superblock that awaits the first transaction.
bool is_of_used_ext_journal(std::string_view sector) {
  if (!sector.starts_with("\xc0\x3b\x39\x98")) return false;
  const auto type = big_endian_at<std::uint32_t>(sector, 4);
  const bool is_superblock = type == 3 || type == 4;
  return !is_superblock || big_endian_at<std::uint32_t>(sector, 24) > 1 ||
         big_endian_at<std::uint32_t>(sector, 28) != 0;
}

// A new filesystem has two directories: an empty lost+found, and a root with only that.
bool is_used_ext_directory(std::string_view sector) {
  constexpr std::uint32_t kRootInode = 2;
  constexpr std::uint32_t kLostAndFoundInode = 11;
  // An entry is an inode, the entry's length, the name's length, a type, and the name.
  if (sector.substr(4, 3) != "\x0c\0\x01"sv || sector[8] != '.' || sector.substr(20, 2) != "..") return false;
  const auto is_last_entry = [sector](std::size_t at) {
    return little_endian_at<std::uint16_t>(sector, at + 4) > kSector;
  };
  const auto inode = little_endian_at<std::uint32_t>(sector, 0);
  if (inode == kLostAndFoundInode) return !is_last_entry(12);
  return inode != kRootInode || is_last_entry(12) || !sector.substr(32).starts_with("lost+found") ||
         !is_last_entry(24);
}

// A new log has one record, at its start in the first cycle.
bool is_of_used_xfs_log(std::string_view sector) {
  return sector.starts_with(kXfsLogMagic) && big_endian_at<std::uint64_t>(sector, 16) != 1ULL << 32;
}

bool is_used_xfs_inode(std::string_view sector) {
  constexpr std::uint64_t kEmptyDirectoryBytes = 6;
  return sector.starts_with("IN") && (sector[4] == 2 || sector[4] == 3) &&
         big_endian_at<std::uint64_t>(sector, 56) > kEmptyDirectoryBytes;
}

}  // namespace

MkfsMarker::MkfsMarker() { std::ranges::copy(bytes_of(kMarkerMagic), block_.begin()); }

std::optional<MkfsMarker> MkfsMarker::parse(Bytes first_block) {
  // A filesystem that was made by hand since may have left the first sector alone.
  if (!text_of(first_block).starts_with(kMarkerMagic) ||
      !is_all_zero(first_block.first(kFilterOffset).subspan(kMarkerMagic.size())))
    return std::nullopt;
  MkfsMarker marker;
  std::ranges::copy(first_block.first(kBlockBytes), marker.block_.begin());
  return marker;
}

void MkfsMarker::add(std::uint64_t offset, Bytes block) {
  for (const auto [index, mask] : filter_bits_of(offset, block)) block_.at(index) |= mask;
}

bool MkfsMarker::lists(std::uint64_t offset, Bytes block) const {
  return offset == 0 || std::ranges::all_of(filter_bits_of(offset, block), [this](FilterBit bit) {
           return (block_.at(bit.index) & bit.mask) == bit.mask;
         });
}

bool is_unfinished_xfs(Bytes first_block) {
  constexpr std::size_t kInProgress = 126;
  return text_of(first_block).starts_with("XFSB") && first_block[kInProgress] != std::byte{0};
}

bool is_xfs_metadata(Bytes block) {
  // Headers of allocation groups, roots of their trees, inodes, and the log's record with its padding.
  constexpr std::array kMagics{"XFSB"sv, "XAGF"sv, "XAGI"sv, "XAFL"sv, "AB3B"sv,     "AB3C"sv,    "IAB3"sv,
                               "FIB3"sv, "RMB3"sv, "R3FC"sv, "IN"sv,   kXfsLogMagic, "\0\0\0\1"sv};
  while (block.size() > kSector && is_all_zero(block.first(kSector))) block = block.subspan(kSector);
  return std::ranges::any_of(kMagics,
                             [block](std::string_view magic) { return text_of(block).starts_with(magic); });
}

bool shows_use(Bytes block) {
  for (std::size_t at = 0; at < block.size(); at += kSector) {
    const std::string_view sector = text_of(block.subspan(at, kSector));
    if (is_superblock_of_mounted_ext(sector) || is_of_used_ext_journal(sector) ||
        is_used_ext_directory(sector) || is_of_used_xfs_log(sector) || is_used_xfs_inode(sector))
      return true;
  }
  return false;
}

}  // namespace drover
