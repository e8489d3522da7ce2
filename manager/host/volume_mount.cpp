#include "manager/host/volume_mount.h"

#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "manager/host/formatting.h"
#include "manager/host/freeze.h"
#include "manager/host/growth.h"
#include "manager/host/mount_options.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

void log_if_not_grown(const Result<void>& grown) {
  if (!grown)
    log_warning("the filesystem has not grown, and is mounted at its old size: {}", grown.error().message());
}

Result<void> prepare_ext(const std::string& device) {
  TRY(check_ext(device, ExtCheck::kIfNeeded));
  const Result<void> grown = grow_ext_before_mount(device);
  log_if_not_grown(grown);
  // A resize that fails midway marks the filesystem for a check.
  return grown ? grown : check_ext(device, ExtCheck::kIfNeeded);
}

Result<void> mount_with(const MountOrder& order, const std::string& device, const std::string& type,
                        std::vector<std::string> options) {
  // A clone has its source's UUID, and XFS would refuse to mount both.
  if (type == "xfs") options.emplace_back("nouuid");
  if (order.is_read_only) options.emplace_back("ro");
  return mount_filesystem(device, order.path, kernel_driver_for(type), options);
}

Result<void> format_and_mount(const MountOrder& order, const std::string& device) {
  std::error_code error;
  std::filesystem::create_directories(order.path, error);
  if (error) return fail_errno(error.value(), "make the directory {}", order.path);
  const std::string type = TRY(ensure_filesystem(order, device));
  if (!order.is_read_only && type != "xfs") TRY(prepare_ext(device));
  Result<void> mounted = mount_with(order, device, type, order.options);

  // The options are meant for the wanted filesystem, and a copy has its source's.
  const std::string meant_for = order.wanted_type.empty() ? kDefaultFsType : order.wanted_type;
  const SortedMountOptions sorted = sort_mount_options(order.options);
  if (mounted || sorted.other_names.empty()) return mounted;
  if (type == meant_for)
    return mounted.error().while_doing(
        fmt::format("{} may not take one of the options {}", type, fmt::join(sorted.other_names, ", ")));
  log_warning("the volume holds {}, not {}, so these mount options are left out: {}", type, meant_for,
              printable(fmt::format("{}", fmt::join(sorted.other_names, ", "))));
  return mount_with(order, device, type, sorted.portable);
}

}  // namespace

Result<void> mount_volume(const MountOrder& order, const Device& device) {
  TRY(format_and_mount(order, device.path));
  fill_device(order, device);
  return {};
}

// A clone may be larger than its source, and a volume may have been expanded while it was not mounted. A
// failure does not cost the mount; the next one tries again.
void fill_device(const MountOrder& order, const Device& device) {
  const std::optional<Mount> mount = mount_at(order.path);
  if (mount && !mount->is_read_only) log_if_not_grown(grow_mounted(device.path, *mount));
}

Result<void> take_down(const NodeDevices& devices, const Device& device, const std::string& path) {
  const std::optional<Mount> own = mount_at(path);
  const std::vector<Mount> mounts = NodeDevices::mounts_using(device);
  if (const auto other =
          std::ranges::find_if(mounts, [&own](const Mount& each) { return !own || each.path != own->path; });
      other != mounts.end())
    return fail(ErrorCode::kRefused, "the volume is still mounted at {}", other->path);
  if (!mounts.empty()) {
    thaw(path);
    TRY(unmount(path));
  }
  if (devices.detach(device)) return {};
  // A container that started meanwhile may have a private copy of the mount, which goes with its mount point.
  if (::rmdir(path.c_str()) == 0) ::mkdir(path.c_str(), 0750);
  return devices.detach(device);
}

}  // namespace drover
