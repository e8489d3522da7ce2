#pragma once

#include "csi/common/ids.h"
#include "manager/host/filesystems.h"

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

// Fails with kInvalid for one that is incomplete or cannot be had.
Result<Access> access_of(const spec::VolumeCapability& capability);

}  // namespace drover
