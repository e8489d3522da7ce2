#include <dirent.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "sparse/base/fd.h"
#include "sparse/disk/descriptors.h"
#include "sparse/disk/file_system.h"
#include "sparse/disk/posix_file.h"

namespace drover {
namespace {

class Flock final : public FileLock {
 public:
  explicit Flock(Fd fd) : fd_{std::move(fd)} {}

 private:
  Fd fd_;
};

class PosixFileSystem final : public FileSystem {
 public:
  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    return open_posix_file(path, mode);
  }

  Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) override {
    Fd fd = TRY(open_with_spares(path, O_RDONLY | O_NONBLOCK, "open"));
    if (::flock(fd.get(), (mode == LockMode::kShared ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
      if (errno == EWOULDBLOCK)
        return fail(ErrorCode::kRefused, "{} is in use: another process has locked it", path);
      return fail_errno(errno, "lock {}", path);
    }
    return std::make_unique<Flock>(std::move(fd));
  }

  Result<bool> exists(const std::string& path) override {
    struct stat status{};
    if (::stat(path.c_str(), &status) == 0) return true;
    if (errno == ENOENT) return false;
    return fail_errno(errno, "look for {}", path);
  }

  Result<std::vector<std::string>> list(const std::string& directory) override {
    std::vector<std::string> names;
    const Fd fd = TRY(open_with_spares(directory, O_RDONLY | O_DIRECTORY, "list"));
    // Not directory_iterator, which could not use a spare descriptor.
    std::vector<dirent64> page(128);
    while (const ssize_t length = ::getdents64(fd.get(), page.data(), page.size() * sizeof(dirent64))) {
      if (length < 0) return fail_errno(errno, "list {}", directory);
      for (ssize_t at = 0; at < length;) {
        const auto* entry =
            reinterpret_cast<const dirent64*>(reinterpret_cast<const char*>(page.data()) + at);
        if (const std::string_view name{&entry->d_name[0]}; name != "." && name != "..")
          names.emplace_back(name);
        at += entry->d_reclen;
      }
    }
    std::ranges::sort(names);
    return names;
  }

  bool may_share_blocks(const std::string& path) override {
    struct statfs status{};
    return ::statfs(path.c_str(), &status) == 0 &&
           (status.f_type == XFS_SUPER_MAGIC || status.f_type == BTRFS_SUPER_MAGIC);
  }

  Result<void> rename(const std::string& from, const std::string& to) override {
    if (::rename(from.c_str(), to.c_str()) != 0) return fail_errno(errno, "rename {} to {}", from, to);
    return {};
  }

  Result<void> link(const std::string& existing, const std::string& added) override {
    if (::link(existing.c_str(), added.c_str()) != 0)
      return fail_errno(errno, "link {} to {}", added, existing);
    return {};
  }

  Result<void> remove(const std::string& path) override {
    if (::remove(path.c_str()) != 0 && errno != ENOENT) return fail_errno(errno, "remove {}", path);
    return {};
  }

  Result<void> make_directory(const std::string& path) override {
    if (::mkdir(path.c_str(), 0700) != 0) return fail_errno(errno, "make the directory {}", path);
    return {};
  }

  Result<void> sync_directory(const std::string& path) override {
    const Fd fd = TRY(open_with_spares(path, O_RDONLY | O_DIRECTORY, "sync the directory"));
    if (::fsync(fd.get()) != 0) return fail_errno(errno, "sync the directory {}", path);
    return {};
  }

  Result<PathStatus> status(const std::string& path) override {
    struct stat found{};
    if (::stat(path.c_str(), &found) != 0)
      return fail_errno(errno == ENOTDIR ? ENOENT : errno, "look for {}", path);
    const auto nanoseconds = [](timespec time) {
      return time.tv_sec * std::int64_t{1'000'000'000} + time.tv_nsec;
    };
    return PathStatus{found.st_dev, found.st_ino, nanoseconds(found.st_mtim), nanoseconds(found.st_ctim)};
  }

  Result<std::uint64_t> free_bytes(const std::string& path) override {
    struct statvfs found{};
    if (::statvfs(path.c_str(), &found) != 0) return fail_errno(errno, "find the free space at {}", path);
    if (found.f_blocks == 0) return FileSystem::free_bytes(path);  // It has no size, like ramfs.
    return std::uint64_t{found.f_bavail} * found.f_frsize;
  }
};

}  // namespace

FileSystem& real_file_system() {
  static PosixFileSystem fs;
  return fs;
}

}  // namespace drover
