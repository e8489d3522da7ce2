#include "csi/host/block_devices.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <filesystem>
#include <fstream>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/range.h"

namespace drover {

std::vector<Device> devices_with(std::string_view prefix, std::string_view attribute) {
  std::vector<Device> devices;
  std::error_code error;
  for (std::filesystem::directory_iterator each{"/sys/block", error}, end; each != end;
       each.increment(error)) {
    const std::string name = each->path().filename();
    if (std::string line;
        name.starts_with(prefix) && std::getline(std::ifstream{each->path() / attribute}, line))
      devices.push_back({"/dev/" + name, line});
  }
  return devices;
}

Result<std::uint64_t> size_of_device(const std::string& path) {
  std::uint64_t size = 0;
  const Fd device = TRY(open_descriptor(path, O_RDONLY));
  if (::ioctl(device.get(), BLKGETSIZE64, &size) != 0) return fail_errno(errno, "measure {}", path);
  return size;
}

Result<dev_t> number_of_device(const std::string& path) {
  struct stat status{};
  if (::stat(path.c_str(), &status) != 0) return fail_errno(errno, "look at {}", path);
  if (!S_ISBLK(status.st_mode)) return fail(ErrorCode::kNotFound, "{} is not a block device", path);
  return status.st_rdev;
}

bool is_read_only_device(const std::string& path) {
  const Result<Fd> device = open_descriptor(path, O_RDONLY);
  int is_read_only = 0;
  return device && ::ioctl(device->get(), BLKROGET, &is_read_only) == 0 && is_read_only != 0;
}

Result<std::vector<std::byte>> read_first_block(const std::string& path) {
  const Fd device = TRY(open_descriptor(path, O_RDONLY | O_DIRECT));
  const AlignedBuffer block{kBlockBytes};
  fill_with_zeros(block.bytes());
  if (::pread(device.get(), block.bytes().data(), kBlockBytes, 0) <= 0)
    return fail(ErrorCode::kIo, "{} has lost its connection to the volume", path);
  return std::vector<std::byte>{block.bytes().begin(), block.bytes().end()};
}

Result<void> check_device_answers(const std::string& path) {
  TRY(read_first_block(path));
  return {};
}

}  // namespace drover
