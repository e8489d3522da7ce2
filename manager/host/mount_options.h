#pragma once

#include <string>
#include <vector>

namespace drover {

struct SortedMountOptions {
  // Those that ext2, ext3, ext4 and XFS all take.
  std::vector<std::string> portable;
  // Of the rest. Their values may be secret.
  std::vector<std::string> other_names;
};

// Each of `flags` may be several options with commas between.
SortedMountOptions sort_mount_options(const std::vector<std::string>& flags);

}  // namespace drover
