#include "manager/store/ballast.h"

#include <fcntl.h>

#include <filesystem>

#include "sparse/base/fd.h"
#include "sparse/base/log.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

// Times its size. With less it would take back what it has just given.
constexpr std::uint64_t kAmpleRoom = 8;

std::uint64_t free_bytes_beside(const std::string& path) {
  std::error_code error;
  const std::filesystem::space_info space = std::filesystem::space(parent_directory(path), error);
  return error ? 0 : space.available;
}

}  // namespace

void Ballast::refill() {
  const std::scoped_lock lock{mutex_};
  std::error_code error;
  if (std::filesystem::file_size(path_, error) == bytes_ || free_bytes_beside(path_) < kAmpleRoom * bytes_)
    return;
  const Result<Fd> file = open_descriptor(path_, O_WRONLY | O_CREAT);
  if (file && ::posix_fallocate(file->get(), 0, static_cast<off_t>(bytes_)) != 0) ::unlink(path_.c_str());
}

bool Ballast::release_if_full() {
  const std::scoped_lock lock{mutex_};
  const std::uint64_t portion = bytes_ / portions_;
  std::error_code error;
  const std::uint64_t held = std::filesystem::file_size(path_, error);
  if (error || free_bytes_beside(path_) >= portion) return false;
  held > portion ? std::filesystem::resize_file(path_, held - portion, error)
                 : void(std::filesystem::remove(path_, error));
  if (!error) log_warning("the disk is full, so {} has given up space; delete volumes or snapshots", path_);
  return !error;
}

}  // namespace drover
