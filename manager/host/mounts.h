#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

struct Mount {
  // As the kernel names it.
  std::string path;
  // For a device's file that is bound here, the filesystem that the file lies on.
  dev_t device = 0;
  // What of that filesystem is mounted, such as / or /loop3.
  std::string root;
  std::string type;
  bool is_read_only = false;
  // The filesystem itself is, as after an error.
  bool is_filesystem_read_only = false;
};

// None of the queries touches the mounted filesystem, which may hang or fail.
std::vector<Mount> all_mounts();
// Absolute, and with symbolic links followed.
std::string resolve_mount_point(const std::string& path);
// The topmost one.
std::optional<Mount> mount_at(const std::string& path);
// Of its filesystem, and of its device file.
std::vector<Mount> mounts_of(const std::string& device);
bool is_mount_of(const Mount& mount, const std::string& device);

// Whether the device answers, and the filesystem on it has not given up after an error.
Result<void> check_works(const std::string& device, const std::optional<Mount>& filesystem);

Result<void> mount_filesystem(const std::string& device, const std::string& path, const std::string& type,
                              const std::vector<std::string>& options);
Result<void> bind_mount(const std::string& from, const std::string& to, bool is_read_only);
Result<void> unmount(const std::string& path);

}  // namespace drover
