#include "manager/host/block_devices.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <filesystem>
#include <fstream>
#include <thread>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// The id of a process that has it open, or nothing.
std::string find_opener(const std::string& path) {
  namespace stdfs = std::filesystem;
  std::error_code error;
  for (stdfs::directory_iterator process{"/proc", error}, end; process != end; process.increment(error)) {
    if (!parse_unsigned(process->path().filename().string())) continue;
    for (stdfs::directory_iterator file{process->path() / "fd", error}; file != end; file.increment(error)) {
      if (stdfs::read_symlink(file->path(), error) == path) return process->path().filename();
    }
  }
  return "";
}

}  // namespace

Result<void> check_is_closed(const std::string& path) {
  // udev looks at a device after each write to it.
  constexpr int kLooks = 20;
  for (int looks = 1;; ++looks) {
    const std::string opener = find_opener(path);
    if (opener.empty()) return {};
    if (looks == kLooks) return fail(ErrorCode::kRefused, "{} is still open in process {}", path, opener);
    std::this_thread::sleep_for(std::chrono::milliseconds{50});
  }
}

Result<DriverChoice> parse_driver_choice(std::string_view text) {
  const std::string word = to_lower(text);
  if (word == "auto") return DriverChoice::kAuto;
  if (word == "nbd") return DriverChoice::kKernel;
  if (word == "fuse") return DriverChoice::kFuse;
  return fail(ErrorCode::kInvalid, "{} is not auto, nbd or fuse", quote(text));
}

Result<bool> uses_kernel_nbd(DriverChoice choice) {
  const bool uses_kernel = choice != DriverChoice::kFuse && has_kernel_nbd();
  if (choice == DriverChoice::kKernel && !uses_kernel)
    return fail(ErrorCode::kRefused, "the kernel has no nbd driver");
  return uses_kernel;
}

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

Result<void> sync_device(const std::string& path) {
  const Fd device = TRY(open_descriptor(path, O_RDONLY));
  return ::fsync(device.get()) == 0 ? Result<void>{} : fail_errno(errno, "flush {}", path);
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
