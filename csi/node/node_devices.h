#pragma once

#include "csi/host/block_devices.h"
#include "csi/host/mounts.h"

namespace drover {

// The block devices that one node id has for its volumes, as the kernel lists them. So a restarted driver
// finds them as they are. Safe from any thread, for different volumes.
class NodeDevices {
 public:
  // The first driver makes new devices. Those of any are found. Tunnels run in `cgroup`, if that is given.
  NodeDevices(const std::string& node_id, std::vector<std::unique_ptr<DeviceDriver>> drivers,
              std::string cgroup);

  std::optional<Device> find(const std::string& volume) const;
  std::vector<Device> all() const;
  // The request's tag is filled in.
  Result<Device> attach(const std::string& volume, DeviceRequest request) const;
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

  const std::string prefix_;
  const std::vector<std::unique_ptr<DeviceDriver>> drivers_;
  const std::string cgroup_;
};

}  // namespace drover
