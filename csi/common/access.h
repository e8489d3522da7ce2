#pragma once

#include "csi/common/ids.h"

namespace drover {

// What a volume capability comes to.
struct Access {
  bool is_block = false;
  bool is_read_only = false;
  bool spans_nodes = false;
  bool allows_one_target = false;
  // Empty if the capability leaves it open.
  std::string fs_type;
};

inline constexpr const char* kDefaultFsType = "ext4";

// An empty type passes.
Result<void> check_fs_type(const std::string& type);
// The kernel's ext4 driver also mounts ext2 and ext3, and leaves them what they are.
std::string kernel_driver_for(const std::string& fs_type);
// The least on which mkfs makes that filesystem with a journal.
std::uint64_t least_bytes_for(const std::string& fs_type);

// Fails with kInvalid for one that is incomplete or cannot be had.
Result<Access> access_of(const spec::VolumeCapability& capability);

}  // namespace drover
