#pragma once

#include <sys/types.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sparse/base/fd.h"
#include "sparse/base/result.h"

namespace drover {

// What both drivers tell the kernel.
inline constexpr std::uint32_t kDeviceSectorBytes = 512;

struct Device {
  std::string path;
  // Tells whose it is. The kernel keeps it, so the driver needs no records of its own.
  std::string tag;
};

struct DeviceRequest {
  std::string tag;
  std::string uri;
  std::uint64_t size = 0;
  bool is_read_only = false;
  // Writes stay in the controller's memory, and never reach the volume.
  bool is_scratch = false;
  // Follows the URI, and whatever is added to its path.
  std::string query;
};

// A way to have an NBD export as a block device that outlives this process.
class DeviceDriver {
 public:
  virtual ~DeviceDriver() = default;

  // Of every owner.
  virtual std::vector<Device> list() const = 0;
  virtual Result<Device> attach(const DeviceRequest& request) const = 0;
  virtual Result<void> resize(const Device& device, std::uint64_t size) const = 0;
  virtual Result<void> detach(const Device& device) const = 0;
};

bool has_kernel_nbd();
std::unique_ptr<DeviceDriver> make_kernel_nbd();
// nbdfuse under a loop device. Given a cgroup's folder, nbdfuse runs there, and so outlives its container.
std::unique_ptr<DeviceDriver> make_fuse_loop(std::string cgroup);

// Those of /sys/block/PREFIX*, each with the first line of the file `attribute` there as its tag.
std::vector<Device> devices_with(std::string_view prefix, std::string_view attribute);
Result<std::uint64_t> size_of_device(const std::string& path);
Result<dev_t> number_of_device(const std::string& path);
bool is_read_only_device(const std::string& path);
// Both read its first block, past every cache.
Result<std::vector<std::byte>> read_first_block(const std::string& path);
Result<void> check_device_answers(const std::string& path);

}  // namespace drover
