#include "manager/host/loop_device.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <thread>

#include "sparse/base/time.h"

namespace drover {
namespace {

constexpr int kMaxRaces = 100;
constexpr Duration kLoopReleaseTimeout = std::chrono::seconds{10};
constexpr Duration kRetryPause = std::chrono::milliseconds{10};

std::string file_of(const std::string& device) {
  const std::vector<Device> all = loop_devices();
  const auto found = std::ranges::find(all, device, &Device::path);
  return found == all.end() ? "" : found->tag;
}

}  // namespace

std::vector<Device> loop_devices() { return devices_with("loop", "loop/backing_file"); }

Result<std::string> attach_loop(const std::string& file, std::uint64_t size, bool is_read_only) {
  const Fd control = TRY(open_descriptor("/dev/loop-control", O_RDWR));
  const Fd backing = TRY(open_descriptor(file, is_read_only ? O_RDONLY : O_RDWR));
  loop_config config{.fd = static_cast<std::uint32_t>(backing.get()), .block_size = kDeviceSectorBytes};
  config.info.lo_sizelimit = size;
  config.info.lo_flags = LO_FLAGS_DIRECT_IO | (is_read_only ? LO_FLAGS_READ_ONLY : 0);
  // Another process may take the free one first.
  for (int races = 0;; ++races) {
    const int number = ::ioctl(control.get(), LOOP_CTL_GET_FREE);
    if (number < 0) return fail_errno(errno, "find a free loop device");
    std::string path = fmt::format("/dev/loop{}", number);
    const Fd device = TRY(open_descriptor(path, O_RDWR));
    if (::ioctl(device.get(), LOOP_CONFIGURE, &config) == 0) return path;
    if (errno != EBUSY || races == kMaxRaces)
      return fail_errno(errno, "set up {}, which needs Linux 5.8", path);
    std::this_thread::sleep_for(kRetryPause);
  }
}

Result<void> resize_loop(const std::string& device, std::uint64_t size) {
  const Fd loop = TRY(open_descriptor(device, O_RDONLY));
  loop_info64 info{};
  if (::ioctl(loop.get(), LOOP_GET_STATUS64, &info) != 0) return fail_errno(errno, "look at {}", device);
  const bool is_new_limit = std::exchange(info.lo_sizelimit, size) != size;
  if (is_new_limit ? ::ioctl(loop.get(), LOOP_SET_STATUS64, &info) == 0
                   : ::ioctl(loop.get(), LOOP_SET_CAPACITY) == 0)
    return {};
  return fail_errno(errno, "resize {}", device);
}

Result<void> detach_loop(const std::string& device) {
  const std::string file = file_of(device);
  if (const Fd loop = TRY(open_descriptor(device, O_RDONLY));
      ::ioctl(loop.get(), LOOP_CLR_FD) != 0 && errno != ENXIO)
    return fail_errno(errno, "release {}", device);
  for (const Clock::time_point deadline = Clock::now() + kLoopReleaseTimeout;
       !file.empty() && file_of(device) == file;) {
    if (Clock::now() > deadline) return fail(ErrorCode::kRefused, "{} is still open", device);
    std::this_thread::sleep_for(kRetryPause);
  }
  return {};
}

}  // namespace drover
