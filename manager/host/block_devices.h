#pragma once

#include <sys/types.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sparse/base/fd.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"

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
  std::string volume;
  std::string socket;  // Of its front end.
  std::uint64_t size = 0;
  bool is_read_only = false;
  // Writes stay in the front end's memory, and never reach the volume.
  bool is_scratch = false;
  // Longer than the front end lets any request wait.
  Duration request_timeout{};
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

enum class DriverChoice : std::uint8_t { kAuto, kKernel, kFuse };
// auto, nbd or fuse, in any letter case.
Result<DriverChoice> parse_driver_choice(std::string_view text);
// Whether new devices come from the kernel's nbd driver.
Result<bool> uses_kernel_nbd(DriverChoice choice);

// Those of /sys/block/PREFIX*, each with the first line of the file `attribute` there as its tag.
std::vector<Device> devices_with(std::string_view prefix, std::string_view attribute);
Result<std::uint64_t> size_of_device(const std::string& path);
Result<dev_t> number_of_device(const std::string& path);
// Fails if a process keeps it open. The kernel would detach an nbd device all the same.
Result<void> check_is_closed(const std::string& path);
// Writes out what the kernel has cached for it, and flushes it.
Result<void> sync_device(const std::string& path);
bool is_read_only_device(const std::string& path);
// Both read its first block, past every cache.
Result<std::vector<std::byte>> read_first_block(const std::string& path);
Result<void> check_device_answers(const std::string& path);

}  // namespace drover
