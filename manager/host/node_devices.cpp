#include "manager/host/node_devices.h"

#include <fcntl.h>

#include <algorithm>

#include "manager/host/loop_device.h"
#include "sparse/base/hash.h"
#include "sparse/base/log.h"

namespace drover {

NodeDevices::NodeDevices(const std::string& owner, bool uses_kernel_nbd, std::string cgroup)
    : prefix_{fmt::format("drover-{:016x}-", checksum64(bytes_of(owner)))}, cgroup_{std::move(cgroup)} {
  drivers_.push_back(make_fuse_loop(cgroup_));
  drivers_.insert(uses_kernel_nbd ? drivers_.begin() : drivers_.end(), make_kernel_nbd());
}

std::string NodeDevices::tag_for(const std::string& volume) const { return prefix_ + volume; }

std::vector<Device> NodeDevices::all() const {
  std::vector<Device> devices;
  for (const auto& driver : drivers_) {
    std::ranges::copy_if(driver->list(), std::back_inserter(devices),
                         [this](const Device& each) { return each.tag.starts_with(prefix_); });
  }
  return devices;
}

std::optional<Device> NodeDevices::find(const std::string& volume) const {
  return find_by_tag(tag_for(volume));
}

std::optional<Device> NodeDevices::find_by_tag(const std::string& tag) const {
  for (const auto& driver : drivers_) {
    for (const Device& device : driver->list()) {
      if (device.tag == tag) return device;
    }
  }
  return std::nullopt;
}

Result<const DeviceDriver*> NodeDevices::driver_of(const Device& device) const {
  for (const auto& driver : drivers_) {
    if (std::ranges::count(driver->list(), device.tag, &Device::tag) > 0) return driver.get();
  }
  return fail(ErrorCode::kIo, "{} has gone", device.path);
}

Result<Device> NodeDevices::attach(const std::string& name, DeviceRequest request,
                                   const HelperOrder& order) const {
  request.tag = tag_for(name);
  return attach_through_front_end(*drivers_.front(), std::move(request), order, cgroup_);
}

Result<void> NodeDevices::resize(const Device& device, std::uint64_t size) const {
  if (TRY(size_of_device(device.path)) < size) TRY(TRY(driver_of(device))->resize(device, size));
  const std::optional<std::string> view = find_read_only_view(device);
  return view ? resize_loop(*view, 0) : Result<void>{};
}

Result<void> NodeDevices::detach(const Device& device) const {
  if (const std::optional<std::string> view = find_read_only_view(device)) TRY(detach_loop(*view));
  // Exclusively, which fails if it is mounted where this process cannot see, as in a container that lingers.
  if (const Fd open = TRY(open_descriptor(device.path, O_RDONLY | O_EXCL)); ::fsync(open.get()) != 0)
    log_if_failed(fail_errno(errno, "flush {}", device.path));
  const Result<const DeviceDriver*> driver = driver_of(device);
  return driver ? (*driver)->detach(device) : Result<void>{};
}

std::optional<std::string> NodeDevices::find_read_only_view(const Device& device) {
  for (const Device& loop : loop_devices()) {
    // Seen from another mount namespace, the file's path may have lost its front.
    if ((loop.tag == device.path || "/dev" + loop.tag == device.path) && is_read_only_device(loop.path))
      return loop.path;
  }
  return std::nullopt;
}

Result<std::string> NodeDevices::read_only_view(const Device& device) {
  if (is_read_only_device(device.path)) return device.path;
  const std::optional<std::string> view = find_read_only_view(device);
  return view ? *view : attach_loop(device.path, 0, true);
}

std::vector<Mount> NodeDevices::mounts_using(const Device& device) {
  std::vector<Mount> mounts = mounts_of(device.path);
  if (const std::optional<std::string> view = find_read_only_view(device))
    std::ranges::move(mounts_of(*view), std::back_inserter(mounts));
  return mounts;
}

bool NodeDevices::is_using(const Mount& mount, const Device& device) {
  const std::optional<std::string> view = find_read_only_view(device);
  return is_mount_of(mount, device.path) || (view && is_mount_of(mount, *view));
}

std::optional<Mount> writable_filesystem_on(const Device& device) {
  for (const Mount& mount : mounts_of(device.path)) {
    if ((mount.type == "ext4" || mount.type == "xfs") && !mount.is_filesystem_read_only) return mount;
  }
  return std::nullopt;
}

}  // namespace drover
