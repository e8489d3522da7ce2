// nbdfuse shows the export as a file, and a loop device is put on that. The FUSE mount is then detached from
// the tree, so nbdfuse ends by itself when the loop device lets go, and nothing is left to tidy up.

#include <sys/mount.h>

#include <filesystem>

#include "engine/device/export_names.h"
#include "manager/host/helper_process.h"
#include "manager/host/loop_device.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

// A driver that was killed may have left one.
void clear_away(const std::string& folder) {
  ::umount2((folder + "/mount").c_str(), MNT_DETACH | UMOUNT_NOFOLLOW);
  std::error_code ignored;
  for (const char* name : {"/mount", "/ready", "/lock", "/log", ""}) stdfs::remove(folder + name, ignored);
}

class FuseLoop final : public DeviceDriver {
 public:
  explicit FuseLoop(std::string cgroup) : cgroup_{std::move(cgroup)} {}

  std::vector<Device> list() const override {
    std::vector<Device> devices = loop_devices();
    for (Device& device : devices)
      device.tag = device.tag.substr(device.tag.rfind('/') + 1,
                                     device.tag.find(" (deleted)") - device.tag.rfind('/') - 1);
    return devices;
  }

  Result<Device> attach(const DeviceRequest& request) const override {
    const std::string folder = kWorkDirectory + request.tag;
    clear_away(folder);
    Result<Device> device = attach_in(folder, request);
    clear_away(folder);
    return device;
  }

  Result<void> resize(const Device& device, std::uint64_t size) const override {
    return resize_loop(device.path, size);
  }
  Result<void> detach(const Device& device) const override { return detach_loop(device.path); }

 private:
  Result<Device> attach_in(const std::string& folder, const DeviceRequest& request) const {
    std::error_code error;
    stdfs::create_directories(folder + "/mount", error);
    if (error) return fail_errno(error.value(), "make {}", folder);
    const std::string file = folder + "/mount/" + request.tag;
    const std::string uri = fmt::format("nbd+unix:///{}/{}?socket={}", request.volume,
                                        request.is_scratch ? kScratchExport : kGrowingExport, request.socket);
    TRY(start_helper({"nbdfuse", "--pidfile", HelperFolder{folder}.ready(), file, uri}, {folder}, cgroup_));
    return Device{TRY(attach_loop(file, request.size, request.is_read_only)), request.tag};
  }

  const std::string cgroup_;
};

}  // namespace

std::unique_ptr<DeviceDriver> make_fuse_loop(std::string cgroup) {
  return std::make_unique<FuseLoop>(std::move(cgroup));
}

}  // namespace drover
