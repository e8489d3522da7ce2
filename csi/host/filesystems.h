#pragma once

#include <cstdint>
#include <string>

#include "sparse/base/result.h"

// Looking at a filesystem that is not mounted. No shell is involved.
namespace drover {

// What blkid finds on a device, such as "ext4" or "a partition table". Empty if it finds nothing.
Result<std::string> probe_content(const std::string& device);

enum class ExtCheck : std::uint8_t { kIfNeeded, kFull };
// Replays the journal of an ext filesystem, and repairs what is safe to repair.
Result<void> check_ext(const std::string& device, ExtCheck depth);

}  // namespace drover
