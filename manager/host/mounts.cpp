#include "manager/host/mounts.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <filesystem>
#include <fstream>
#include <sstream>
#include <thread>

#include "engine/process/subprocess.h"
#include "manager/host/block_devices.h"

namespace drover {
namespace {

// A look at the filesystem, as by a stats call or a thaw, keeps it busy for a moment.
constexpr int kUnmountTries = 20;
constexpr std::chrono::milliseconds kUnmountPause{50};

// The kernel writes a space, for one, as \040.
std::string unescaped(const std::string& text) {
  std::string plain;
  for (std::size_t at = 0; at < text.size(); ++at) {
    const bool is_escape = text[at] == '\\' && at + 3 < text.size();
    plain +=
        is_escape
            ? static_cast<char>((text[at + 1] - '0') * 64 + (text[at + 2] - '0') * 8 + (text[at + 3] - '0'))
            : text[at];
    if (is_escape) at += 3;
  }
  return plain;
}

Mount parse_mount(const std::string& line) {
  std::istringstream fields{line};
  std::string skipped;
  std::string options;
  std::string filesystem_options;
  unsigned major = 0;
  unsigned minor = 0;
  char colon = 0;
  Mount mount;
  fields >> skipped >> skipped >> major >> colon >> minor >> mount.root >> mount.path >> options;
  while (fields >> skipped && skipped != "-") {
  }
  fields >> mount.type >> skipped >> filesystem_options;
  mount.path = unescaped(mount.path);
  mount.device = makedev(major, minor);
  mount.is_read_only = options.starts_with("ro");
  mount.is_filesystem_read_only =
      filesystem_options.starts_with("ro") || filesystem_options.find("emergency_ro") != std::string::npos;
  return mount;
}

// With the links above it resolved, and without looking at the path itself.
std::string kernel_name_of(const std::string& path) {
  std::filesystem::path whole = std::filesystem::path{path}.lexically_normal();
  if (!whole.has_filename()) whole = whole.parent_path();
  std::error_code error;
  const std::filesystem::path parent = std::filesystem::canonical(whole.parent_path(), error);
  return error ? whole : parent / whole.filename();
}

}  // namespace

std::vector<Mount> all_mounts() {
  std::vector<Mount> mounts;
  std::ifstream table{"/proc/self/mountinfo"};
  for (std::string line; std::getline(table, line);) mounts.push_back(parse_mount(line));
  return mounts;
}

std::string resolve_mount_point(const std::string& path) {
  constexpr int kMaxLinks = 40;
  std::error_code error;
  std::filesystem::path name = kernel_name_of(std::filesystem::absolute(path, error));
  for (int links = 0; links < kMaxLinks && !mount_at(name) && std::filesystem::is_symlink(name, error);
       ++links)
    name = kernel_name_of(name.parent_path() / std::filesystem::read_symlink(name, error));
  return name;
}

std::optional<Mount> mount_at(const std::string& path) {
  const std::string name = kernel_name_of(path);
  std::optional<Mount> topmost;
  for (Mount& mount : all_mounts()) {
    if (mount.path == name) topmost = std::move(mount);
  }
  return topmost;
}

bool is_mount_of(const Mount& mount, const std::string& device) {
  if ((mount.type == "devtmpfs" || mount.type == "tmpfs") && "/dev" + mount.root == device) return true;
  if (major(mount.device) == 0) return false;
  const Result<dev_t> number = number_of_device(device);
  return number && *number == mount.device;
}

std::vector<Mount> mounts_of(const std::string& device) {
  std::vector<Mount> mounts = all_mounts();
  std::erase_if(mounts, [&device](const Mount& each) { return !is_mount_of(each, device); });
  return mounts;
}

Result<void> check_works(const std::string& device, const std::optional<Mount>& filesystem) {
  TRY(check_device_answers(device));
  if (!filesystem) return {};
  if (filesystem->is_filesystem_read_only && !filesystem->is_read_only)
    return fail(ErrorCode::kIo, "the filesystem has become read-only after an error");
  struct stat status{};
  if (::stat(filesystem->path.c_str(), &status) != 0) return fail_errno(errno, "look at the filesystem");
  // An ext4 that has shut down still answers stat(), and only new kernels say so in the mount table.
  if (::getxattr(filesystem->path.c_str(), "trusted.drover", nullptr, 0) < 0 && errno == EIO)
    return fail(ErrorCode::kIo, "the filesystem has shut down");
  return {};
}

Result<void> mount_filesystem(const std::string& device, const std::string& path, const std::string& type,
                              const std::vector<std::string>& options) {
  std::vector<std::string> arguments{"mount", "--internal-only", "--no-mtab", "--types", type};
  for (const std::string& option : options) arguments.push_back("--options=" + option);
  arguments.insert(arguments.end(), {"--source", device, "--target", path});
  return run_program(std::move(arguments), {});
}

Result<void> bind_mount(const std::string& from, const std::string& to, bool is_read_only) {
  // It is made read-only before it is attached: a remount would not propagate out of the driver's container.
  const Fd tree{::open_tree(AT_FDCWD, from.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC)};
  if (!tree) return fail_errno(errno, "bind {}", from);
  mount_attr read_only{.attr_set = MOUNT_ATTR_RDONLY};
  if (is_read_only && ::mount_setattr(tree.get(), "", AT_EMPTY_PATH, &read_only, sizeof read_only) != 0)
    return fail_errno(errno, "make {} read-only", to);
  if (::move_mount(tree.get(), "", AT_FDCWD, to.c_str(), MOVE_MOUNT_F_EMPTY_PATH) != 0)
    return fail_errno(errno, "mount on {}", to);
  return {};
}

Result<void> unmount(const std::string& path) {
  for (int tries = 1; ::umount2(path.c_str(), UMOUNT_NOFOLLOW) != 0; ++tries) {
    if (errno != EBUSY || tries == kUnmountTries) return fail_errno(errno, "unmount {}", path);
    std::this_thread::sleep_for(kUnmountPause);
  }
  return {};
}

}  // namespace drover
