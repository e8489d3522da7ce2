#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <filesystem>

#include "sparse/base/fd.h"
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
    Fd fd{::open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC)};
    if (!fd) return fail_errno(errno, "open {}", path);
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
    std::error_code error;
    for (std::filesystem::directory_iterator entry{directory, error}, end; !error && entry != end;
         entry.increment(error)) {
      names.push_back(entry->path().filename());
    }
    if (error) return fail_errno(error.value(), "list {}", directory);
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
    const Fd fd{::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
    if (!fd || ::fsync(fd.get()) != 0) return fail_errno(errno, "sync the directory {}", path);
    return {};
  }
};

}  // namespace

FileSystem& real_file_system() {
  static PosixFileSystem fs;
  return fs;
}

}  // namespace drover
