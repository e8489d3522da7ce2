#include "engine/format/truncation.h"

#include <zlib.h>
#include <zstd.h>

#include <bit>

#include "engine/format/byte_order.h"
#include "engine/format/image_headers.h"

namespace drover {
namespace {

constexpr std::uint64_t kSector = 512;
// More than the largest table, which is the 513 MiB of a VHDX of 64 TiB in the smallest blocks.
constexpr std::uint64_t kMaxTableBytes = 1024 * kMiB;

// Reads an image's structures, each of which must lie inside the file.
class BoundedImage {
 public:
  BoundedImage(File& file, ImageFormat format, std::uint64_t size)
      : file_{file}, format_{format}, size_{size}, unread_bytes_{2 * size + kMiB} {}

  std::uint64_t size() const { return size_; }

  Result<void> require(std::string_view what, std::uint64_t offset, std::uint64_t length) const {
    if (length == 0 || fits_within(offset, length, size_)) return {};
    return lacks(fmt::format("{} at byte {}", what, offset));
  }

  Result<std::string> read(std::string_view what, std::uint64_t offset, std::uint64_t length) {
    TRY(require(what, offset, length));
    // Tables that all point to one place must not cost more than the file's size.
    if (length > kMaxTableBytes || length > unread_bytes_) return damaged("its tables are too large");
    unread_bytes_ -= length;
    std::string bytes(length, '\0');
    if (length > 0) TRY(file_.read(offset, mutable_bytes_of(bytes)));
    return bytes;
  }

  Error lacks(std::string_view what) const {
    return fail(ErrorCode::kCorrupt,
                "{} cannot be read as {}: the file is truncated: it was cut short at {} bytes, and lacks {}",
                file_.path(), name_of(format_), size_, what);
  }

  Error damaged(std::string_view why) const {
    return fail(ErrorCode::kCorrupt, "{} cannot be read as {}: it is damaged: {}", file_.path(),
                name_of(format_), why);
  }

 private:
  File& file_;
  ImageFormat format_;
  std::uint64_t size_;
  std::uint64_t unread_bytes_;
};

bool is_whole_deflate_stream(std::string compressed, std::uint64_t plain_bytes) {
  std::vector<Bytef> plain(plain_bytes + 1);
  z_stream stream{};
  stream.next_in = reinterpret_cast<Bytef*>(compressed.data());
  stream.avail_in = static_cast<uInt>(compressed.size());
  stream.next_out = plain.data();
  stream.avail_out = static_cast<uInt>(plain.size());
  if (inflateInit2(&stream, -MAX_WBITS) != Z_OK) return false;
  const int status = inflate(&stream, Z_FINISH);
  inflateEnd(&stream);
  return status == Z_STREAM_END;
}

// The layout is that of QEMU's docs/interop/qcow2.txt.
class Qcow2Walk {
 public:
  explicit Qcow2Walk(BoundedImage& image) : image_{image} {}

  Result<void> run() {
    std::string header = TRY(image_.read("its header", 0, 72));
    const auto version = big_endian_at<std::uint32_t>(header, 4);
    if (version != 2 && version != 3) return {};
    if (version == 3) header = TRY(image_.read("its header", 0, 112));
    const std::uint64_t features = version == 3 ? big_endian_at<std::uint64_t>(header, 72) : 0;
    // Its clusters lie in another file, for which it is refused.
    if ((features & kQcow2ExternalDataFileBit) != 0) return {};
    is_zstd_ = (features & kCompressionTypeBit) != 0;
    entry_bytes_ = (features & kExtendedL2Bit) != 0 ? 16 : 8;
    cluster_bits_ = big_endian_at<std::uint32_t>(header, 20);
    if (cluster_bits_ < 9 || cluster_bits_ > 21) return image_.damaged("its cluster size is not valid");
    virtual_size_ = big_endian_at<std::uint64_t>(header, 24);

    TRY(check_refcounts(header));
    if (big_endian_at<std::uint32_t>(header, 60) > 0)
      TRY(image_.require("its snapshot table", big_endian_at<std::uint64_t>(header, 64), 1));
    const std::string l1 = TRY(image_.read("its L1 table", big_endian_at<std::uint64_t>(header, 40),
                                           8ULL * big_endian_at<std::uint32_t>(header, 36)));
    for (std::size_t index = 0; index < l1.size() / 8; ++index) {
      if (const std::uint64_t table = big_endian_at<std::uint64_t>(l1, 8 * index) & kOffsetMask)
        TRY(check_l2_table(table, index * (cluster_bytes() / entry_bytes_) * cluster_bytes()));
    }
    return {};
  }

 private:
  static constexpr std::uint64_t kCompressionTypeBit = 1 << 3;
  static constexpr std::uint64_t kExtendedL2Bit = 1 << 4;
  static constexpr std::uint64_t kOffsetMask = 0x00ff'ffff'ffff'fe00;
  static constexpr std::uint64_t kCompressedBit = 1ULL << 62;
  static constexpr std::uint64_t kZeroBit = 1;
  static constexpr std::uint64_t kSubclusters = 32;

  std::uint64_t cluster_bytes() const { return 1ULL << cluster_bits_; }

  Result<void> check_refcounts(const std::string& header) {
    const std::string table = TRY(image_.read("its refcount table", big_endian_at<std::uint64_t>(header, 48),
                                              cluster_bytes() * big_endian_at<std::uint32_t>(header, 56)));
    for (std::size_t at = 0; at < table.size(); at += 8) {
      if (const std::uint64_t block = round_down(big_endian_at<std::uint64_t>(table, at), kSector))
        TRY(image_.require("a refcount block", block, cluster_bytes()));
    }
    return {};
  }

  Result<void> check_l2_table(std::uint64_t offset, std::uint64_t guest_offset) {
    const std::string table = TRY(image_.read("an L2 table", offset, cluster_bytes()));
    for (std::size_t at = 0; at < table.size() && guest_offset < virtual_size_;
         at += entry_bytes_, guest_offset += cluster_bytes()) {
      const auto entry = big_endian_at<std::uint64_t>(table, at);
      if ((entry & kCompressedBit) != 0) {
        TRY(check_compressed_cluster(entry));
      } else if ((entry & kOffsetMask) != 0 && (entry & kZeroBit) == 0) {
        // A whole file may end after the last subcluster in use, or where the guest's disk does.
        const std::uint64_t subclusters =
            entry_bytes_ == 8 ? kSubclusters : std::bit_width(big_endian_at<std::uint32_t>(table, at + 12));
        TRY(image_.require(
            "data", entry & kOffsetMask,
            std::min(cluster_bytes() / kSubclusters * subclusters, virtual_size_ - guest_offset)));
      }
    }
    return {};
  }

  Result<void> check_compressed_cluster(std::uint64_t entry) {
    const unsigned offset_bits = 62 - (cluster_bits_ - 8);
    const std::uint64_t offset = entry % (1ULL << offset_bits);
    const std::uint64_t sectors = 1 + (entry % kCompressedBit >> offset_bits);
    if (round_down(offset, kSector) + sectors * kSector <= image_.size()) return {};
    // The count of sectors is only an upper bound, so the stream itself must tell whether it ends.
    TRY(image_.require("data", offset, 1));
    const std::string stream = TRY(image_.read("data", offset, image_.size() - offset));
    const bool is_whole = is_zstd_
                              ? ZSTD_isError(ZSTD_findFrameCompressedSize(stream.data(), stream.size())) == 0
                              : is_whole_deflate_stream(stream, cluster_bytes());
    if (is_whole) return {};
    return image_.lacks(fmt::format("the end of the data at byte {}", offset));
  }

  BoundedImage& image_;
  unsigned cluster_bits_ = 0;
  std::uint64_t entry_bytes_ = 0;
  std::uint64_t virtual_size_ = 0;
  bool is_zstd_ = false;
};

// Saturates, so that a wild number lies past the end of any file.
std::uint64_t sectors_at(std::string_view bytes, std::size_t offset) {
  return std::min(little_endian_at<std::uint64_t>(bytes, offset), UINT64_MAX / kSector) * kSector;
}

// A streamOptimized file may leave the place of its grain directory to a second header near its end.
Result<std::string> vmdk_header_in_force(BoundedImage& image) {
  std::string header = TRY(image.read("its header", 0, kSector));
  if (little_endian_at<std::uint64_t>(header, 56) != UINT64_MAX) return header;
  if (image.size() >= 3 * kSector) {
    header = TRY(image.read("its footer", image.size() - 2 * kSector, kSector));
    if (header.starts_with(kVmdkMagic)) return header;
  }
  return image.lacks("its footer");
}

// `length` is what the guest sees of it.
Result<void> check_vmdk_grain(BoundedImage& image, const std::string& header, std::uint64_t offset,
                              std::uint64_t length) {
  constexpr std::uint32_t kHasMarkersBit = 1 << 17;
  constexpr std::uint64_t kMarkerBytes = 12;
  if (little_endian_at<std::uint16_t>(header, 77) == 0) return image.require("data", offset, length);
  if ((little_endian_at<std::uint32_t>(header, 8) & kHasMarkersBit) == 0)
    return image.require("data", offset, 1);
  // No grain doubles in compression, so only those near the end need their length read.
  if (fits_within(offset, 2 * sectors_at(header, 20), image.size())) return {};
  const std::string marker = TRY(image.read("data", offset, kMarkerBytes));
  return image.require("data", offset, kMarkerBytes + little_endian_at<std::uint32_t>(marker, 8));
}

Result<void> check_vmdk(BoundedImage& image) {
  constexpr std::uint32_t kZeroGrain = 1;
  const std::string header = TRY(vmdk_header_in_force(image));
  const std::uint64_t capacity = sectors_at(header, 12);
  const std::uint64_t grain_bytes = sectors_at(header, 20);
  const std::uint64_t grains_per_table = little_endian_at<std::uint32_t>(header, 44);
  if (capacity == 0) return {};
  if (grain_bytes == 0 || grain_bytes > kGiB || grains_per_table == 0 || grains_per_table > 512)
    return image.damaged("its grain size is not valid");
  TRY(image.require("some of its metadata, which starts", 0, sectors_at(header, 64)));

  const std::uint64_t table_span = grains_per_table * grain_bytes;
  const std::uint64_t tables = (capacity - 1) / table_span + 1;
  const std::string directory = TRY(image.read("its grain directory", sectors_at(header, 56), 4 * tables));
  for (std::uint64_t index = 0; index < tables; ++index) {
    const auto table_sector = little_endian_at<std::uint32_t>(directory, 4 * index);
    if (table_sector <= kZeroGrain) continue;
    const std::string table = TRY(image.read("a grain table", table_sector * kSector, 4 * grains_per_table));
    std::uint64_t guest_offset = index * table_span;
    for (std::size_t at = 0; at < table.size() && guest_offset < capacity;
         at += 4, guest_offset += grain_bytes) {
      if (const auto sector = little_endian_at<std::uint32_t>(table, at); sector > kZeroGrain)
        TRY(check_vmdk_grain(image, header, sector * kSector,
                             std::min(grain_bytes, capacity - guest_offset)));
    }
  }
  return {};
}

// VHDX lists its regions and its metadata items in tables of one shape, each entry under a GUID. The first
// four bytes tell those of the specification apart. Empty if there is no such entry.
std::string_view vhdx_entry(std::string_view table, std::size_t first_entry, std::uint32_t guid_start) {
  constexpr std::size_t kEntryBytes = 32;
  for (std::size_t at = first_entry; at + kEntryBytes <= table.size(); at += kEntryBytes) {
    if (little_endian_at<std::uint32_t>(table, at) == guid_start) return table.substr(at, kEntryBytes);
  }
  return {};
}

Result<std::string> read_vhdx_region(BoundedImage& image, std::string_view what, std::string_view entry) {
  if (entry.empty()) return std::string{};
  return image.read(what, little_endian_at<std::uint64_t>(entry, 16),
                    little_endian_at<std::uint32_t>(entry, 24));
}

// Zero if it is absent.
template <class T>
T vhdx_item(std::string_view metadata, std::uint32_t guid_start) {
  const std::string_view entry = vhdx_entry(metadata.substr(0, 64 * kKiB), 32, guid_start);
  const std::size_t at = entry.empty() ? metadata.size() : little_endian_at<std::uint32_t>(entry, 16);
  return fits_within(at, sizeof(T), metadata.size()) ? little_endian_at<T>(metadata, at) : 0;
}

Result<void> check_vhdx(BoundedImage& image) {
  constexpr std::uint64_t kStateMask = 7;
  constexpr std::uint64_t kFullyPresent = 6;
  constexpr std::uint64_t kSectorsPerChunk = 1 << 23;
  TRY(image.require("some of its headers, which start", 0, kMiB));
  const std::string regions = TRY(image.read("its region table", 192 * kKiB, 64 * kKiB));
  const std::string table =
      TRY(read_vhdx_region(image, "its block table", vhdx_entry(regions, 16, 0x2dc27766)));
  const std::string metadata =
      TRY(read_vhdx_region(image, "its metadata", vhdx_entry(regions, 16, 0x8b7ca206)));
  const std::uint64_t block_bytes = vhdx_item<std::uint32_t>(metadata, 0xcaa16737);
  const std::uint64_t sector_bytes = vhdx_item<std::uint32_t>(metadata, 0x8141bf1d);
  const auto virtual_size = vhdx_item<std::uint64_t>(metadata, 0x2fa54224);
  // qemu-img refuses it, and says why.
  if (block_bytes == 0 || sector_bytes < kSector) return {};

  // After each chunk's blocks comes an entry for a bitmap.
  const std::uint64_t blocks_per_chunk = kSectorsPerChunk * sector_bytes / block_bytes;
  for (std::uint64_t block = 0; block * block_bytes < virtual_size; ++block) {
    const std::size_t at = 8 * (block + block / blocks_per_chunk);
    if (!fits_within(at, 8, table.size())) break;
    if (const auto entry = little_endian_at<std::uint64_t>(table, at); (entry & kStateMask) == kFullyPresent)
      TRY(image.require("data", round_down(entry, kMiB),
                        std::min(block_bytes, virtual_size - block * block_bytes)));
  }
  return {};
}

}  // namespace

Result<void> check_not_truncated(File& file, ImageFormat format) {
  std::string start(kVhdxMagic.size(), '\0');
  TRY(file.read(0, mutable_bytes_of(start)));
  BoundedImage image{file, format, TRY(file.info()).size};
  if (format == ImageFormat::kQcow2 && start.starts_with(kQcow2Magic)) return Qcow2Walk{image}.run();
  if (format == ImageFormat::kVmdk && start.starts_with(kVmdkMagic)) return check_vmdk(image);
  if (format == ImageFormat::kVhdx && start == kVhdxMagic) return check_vhdx(image);
  return {};
}

}  // namespace drover
