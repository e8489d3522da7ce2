#pragma once

#include "manager/host/block_devices.h"
#include "manager/host/device_helpers.h"
#include "manager/host/mounts.h"

namespace drover {

// The block devices that one owner, such as a CSI node, has for its volumes, as the kernel lists them. So a
// restarted driver finds them as they are. Safe from any thread, for different volumes.
class NodeDevices {
 public:
  // It finds the devices of both drivers. The processes that serve new ones run in `cgroup`, if that is
  // given.
  NodeDevices(const std::string& owner, bool uses_kernel_nbd, std::string cgroup);

  std::optional<Device> find(const std::string& volume) const;
  std::vector<Device> all() const;
  // Whoever owns it.
  std::optional<Device> find_by_tag(const std::string& tag) const;
  // The name under which it was attached.
  std::string name_of(const Device& device) const { return device.tag.substr(prefix_.size()); }
  // The request needs only its size and its two flags.
  Result<Device> attach(const std::string& name, DeviceRequest request, const HelperOrder& order) const;
  Result<void> resize(const Device& device, std::uint64_t size) const;
  // Flushes it first, if it still can be.
  Result<void> detach(const Device& device) const;

  // A read-only mount of a device's file does not stop writes, so a reader gets a read-only loop device on
  // top.
  static std::optional<std::string> find_read_only_view(const Device& device);
  static Result<std::string> read_only_view(const Device& device);
  // Of the device and of its view.
  static std::vector<Mount> mounts_using(const Device& device);
  static bool is_using(const Mount& mount, const Device& device);

 private:
  std::string tag_for(const std::string& volume) const;
  Result<const DeviceDriver*> driver_of(const Device& device) const;

  std::string prefix_;
  std::vector<std::unique_ptr<DeviceDriver>> drivers_;  // The first makes new devices.
  std::string cgroup_;
};

std::optional<Mount> writable_filesystem_on(const Device& device);

}  // namespace drover
