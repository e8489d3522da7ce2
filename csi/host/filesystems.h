#pragma once

#include <string>
#include <vector>

#include "sparse/base/result.h"

// ext4 and XFS, through their own tools. No shell is involved.
namespace drover {

// What blkid finds on a device, such as "ext4" or "a partition table". Empty if it finds nothing.
Result<std::string> probe_content(const std::string& device);

// At white space, but for what is in quotes.
Result<std::vector<std::string>> split_arguments(const std::string& text);
// Whatever the device holds is lost.
Result<void> make_filesystem(const std::string& device, const std::string& type,
                             const std::vector<std::string>& arguments);

// Replays and checks an ext4 filesystem. Where this process may not grow a mounted one, grows it now.
Result<void> prepare_for_mount(const std::string& device, const std::string& type);
// Does nothing if it fills its device.
Result<void> grow_mounted(const std::string& device, const std::string& path, const std::string& type);

}  // namespace drover
