#include "manager/host/growth.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <array>

#include "engine/format/byte_order.h"
#include "engine/process/io_path_process.h"
#include "engine/process/subprocess.h"
#include "manager/host/block_devices.h"
#include "manager/host/filesystems.h"
#include "sparse/base/range.h"

namespace drover {
namespace {

// Both kinds round their size down, to pages, clusters or the least allocation group.
constexpr std::uint64_t kSlackBlocks = 1024;

bool may_grow_mounted_ext() { return has_capability(CAP_SYS_RESOURCE); }

Result<bool> has_room_to_grow_ext(const std::string& device) {
  constexpr off_t kSuperblockOffset = 1024;
  constexpr std::uint32_t kIs64Bit = 0x80;
  constexpr std::uint64_t kMinDataBlocks = 50;
  std::string superblock(1024, '\0');
  const Fd file = TRY(open_descriptor(device, O_RDONLY));
  if (::pread(file.get(), superblock.data(), superblock.size(), kSuperblockOffset) < 0)
    return fail_errno(errno, "read {}", device);
  const auto word = [&](std::size_t at) -> std::uint64_t {
    return little_endian_at<std::uint32_t>(superblock, at);
  };
  const auto half = [&](std::size_t at) -> std::uint64_t {
    return little_endian_at<std::uint16_t>(superblock, at);
  };
  const bool is_64_bit = (word(0x60) & kIs64Bit) != 0;
  const std::uint64_t blocks = word(0x4) | (is_64_bit ? word(0x150) << 32 : 0);
  const std::uint64_t block_bytes = kKiB << std::min<std::uint64_t>(word(0x18), 6);
  const std::uint64_t blocks_per_group = std::max<std::uint64_t>(word(0x20), 1);
  const std::uint64_t device_blocks = TRY(size_of_device(device)) / block_bytes;

  // resize2fs leaves out a last group with no room beside its metadata. At most that is two bitmaps, the
  // inode table, a superblock, the group descriptors and the blocks reserved for more of those.
  const std::uint64_t inode_table = word(0x28) * half(0x58) / block_bytes + 1;
  const std::uint64_t descriptors =
      (device_blocks / blocks_per_group + 1) * (is_64_bit ? 64 : 32) / block_bytes + 1;
  const std::uint64_t least_group = 3 + inode_table + descriptors + half(0xCE) + kMinDataBlocks;
  const std::uint64_t last_group = (device_blocks - word(0x14)) % blocks_per_group;
  return device_blocks - (last_group < least_group ? last_group : 0) > blocks + kSlackBlocks;
}

// The superblock on the device may lag behind a mounted XFS, so the kernel is asked.
Result<bool> has_room_to_grow_xfs(const std::string& device, const std::string& path) {
  // The kernel's xfs_fsop_geom_v1, whose header only xfsprogs installs.
  struct Geometry {
    std::uint32_t block_bytes;
    std::array<std::uint32_t, 7> other_sizes;
    std::uint64_t data_blocks;
    std::array<std::uint64_t, 9> rest;
  } geometry{};
  const Fd root = TRY(open_descriptor(path, O_RDONLY | O_DIRECTORY));
  if (::ioctl(root.get(), _IOR('X', 100, Geometry), &geometry) != 0)
    return fail_errno(errno, "measure {}", path);
  return TRY(size_of_device(device)) > (geometry.data_blocks + kSlackBlocks) * geometry.block_bytes;
}

}  // namespace

Result<bool> has_room_to_grow(const std::string& device, const Mount& mount) {
  return mount.type == "xfs" ? has_room_to_grow_xfs(device, mount.path) : has_room_to_grow_ext(device);
}

Result<void> grow_mounted(const std::string& device, const Mount& mount) {
  if (mount.type == "xfs") return run_program({"xfs_growfs", "-d", mount.path}, {});
  if (may_grow_mounted_ext()) return run_program({"resize2fs", device}, {});
  if (!TRY(has_room_to_grow_ext(device))) return {};
  return fail(ErrorCode::kRefused,
              "growing a mounted ext4 needs CAP_SYS_RESOURCE; without, it grows when it is next mounted");
}

Result<void> grow_ext_before_mount(const std::string& device) {
  if (may_grow_mounted_ext() || !TRY(has_room_to_grow_ext(device))) return {};
  TRY(check_ext(device, ExtCheck::kFull));
  return run_program({"resize2fs", device}, {});
}

}  // namespace drover
