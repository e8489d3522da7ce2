#pragma once

#include <cstdint>
#include <string>

#include "sparse/base/result.h"

// Looking at a filesystem that is not mounted. No shell is involved.
namespace drover {

inline constexpr const char* kDefaultFsType = "ext4";

// An empty type passes.
Result<void> check_fs_type(const std::string& type);
// The kernel's ext4 driver also mounts ext2 and ext3, and leaves them what they are.
std::string kernel_driver_for(const std::string& fs_type);
// The least on which mkfs makes that filesystem with a journal.
std::uint64_t least_bytes_for(const std::string& fs_type);

// What blkid finds on a device, such as "ext4" or "a partition table". Empty if it finds nothing.
Result<std::string> probe_content(const std::string& device);

enum class ExtCheck : std::uint8_t { kIfNeeded, kFull };
// Replays the journal of an ext filesystem, and repairs what is safe to repair.
Result<void> check_ext(const std::string& device, ExtCheck depth);

}  // namespace drover
