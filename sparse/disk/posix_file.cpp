#include "sparse/disk/posix_file.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <mutex>

#include "sparse/base/fd.h"
#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

constexpr int kMaxWritebackAttempts = 100;

off_t as_offset(std::uint64_t value) { return static_cast<off_t>(value); }

// Of a kind that no other machine writes to.
bool is_on_local_filesystem(const Fd& fd) {
  constexpr std::uint32_t kZfsMagic = 0x2fc12fc1;
  constexpr auto kLocal =
      std::to_array<std::uint32_t>({EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
                                    kZfsMagic, TMPFS_MAGIC, RAMFS_MAGIC, OVERLAYFS_SUPER_MAGIC});
  struct statfs status{};
  return ::fstatfs(fd.get(), &status) == 0 &&
         std::ranges::count(kLocal, static_cast<std::uint32_t>(status.f_type)) > 0;
}

// Scattered writes tie up ext4's free space in preallocations. Without a journal, it then fails a writeback
// that loses the race for the space that it has just freed. The pages stay dirty, so the writeback can be
// repeated, unlike a failed sync.
bool is_on_ext4_with_free_blocks(const Fd& fd) {
  struct statfs status{};
  return ::fstatfs(fd.get(), &status) == 0 && status.f_type == EXT4_SUPER_MAGIC && status.f_bfree > 0;
}

// By the kind of file, or by a container's filter of system calls.
bool is_unsupported_call(int error) {
  return error == ENOSYS || error == EPERM || error == EINVAL || error == ESPIPE || error == EOPNOTSUPP;
}

class PosixFile final : public File {
 public:
  PosixFile(std::string path, Fd fd, int access, bool is_device)
      : path_{std::move(path)}, fd_{std::move(fd)}, access_{access}, is_device_{is_device} {}

  const std::string& path() const override { return path_; }

  Result<FileInfo> info() override {
    if (is_device_) {
      std::uint64_t size = 0;
      if (::ioctl(fd_.get(), BLKGETSIZE64, &size) != 0) return failed("measure");
      return FileInfo{.size = size, .allocated_bytes = size, .is_device = true};
    }
    struct stat status{};
    if (::fstat(fd_.get(), &status) != 0) return failed("stat");
    return FileInfo{.size = static_cast<std::uint64_t>(status.st_size),
                    .allocated_bytes = static_cast<std::uint64_t>(status.st_blocks) * 512,
                    .links = status.st_nlink,
                    .inode = status.st_ino,
                    .version = fmt::format("{}-{}-{}-{}.{}", status.st_dev, status.st_ino, status.st_size,
                                           status.st_ctim.tv_sec, status.st_ctim.tv_nsec)};
  }

  Result<void> read(std::uint64_t offset, MutableBytes into) override {
    while (!into.empty()) {
      const ssize_t count =
          TEMP_FAILURE_RETRY(::pread(fd_.get(), into.data(), into.size(), as_offset(offset)));
      if (count < 0) return failed("read");
      if (count == 0) break;
      into = into.subspan(count);
      offset += count;
    }
    fill_with_zeros(into);
    return {};
  }

  bool read_if_cached(std::uint64_t offset, MutableBytes into) override {
    const iovec vector{into.data(), into.size()};
    return ::preadv2(fd_.get(), &vector, 1, as_offset(offset), RWF_NOWAIT) == std::ssize(into);
  }

  Result<void> write(std::uint64_t offset, Bytes data) override {
    while (!data.empty()) {
      const ssize_t count =
          TEMP_FAILURE_RETRY(::pwrite(fd_.get(), data.data(), data.size(), as_offset(offset)));
      if (count <= 0) return fail_errno(count < 0 ? errno : ENOSPC, "write {}", path_);
      data = data.subspan(count);
      offset += count;
    }
    return {};
  }

  // The plain calls that follow a failure write the same bytes again, and give the error.
  Result<void> write_durably(std::uint64_t offset, Bytes data) override {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): iovec serves reads too.
    const iovec vector{const_cast<std::byte*>(data.data()), data.size()};
    if (const int direct = direct_descriptor();
        direct >= 0 && ::pwritev2(direct, &vector, 1, as_offset(offset), RWF_DSYNC) == std::ssize(data))
      return {};
    return File::write_durably(offset, data);
  }

  void start_writeback() override {
    for (int attempt = 1; ::sync_file_range(fd_.get(), 0, 0, SYNC_FILE_RANGE_WRITE) != 0; ++attempt) {
      const int error = errno;
      if (error == ENOSPC && attempt < kMaxWritebackAttempts && is_on_ext4_with_free_blocks(fd_)) continue;
      // The kernel may have given up on pages, and tells only this caller.
      if (!is_unsupported_call(error)) writeback_error_ = error;
      return;
    }
  }

  Result<void> punch(Range range) override {
    if (range.empty() || allocate(FALLOC_FL_PUNCH_HOLE, range)) return {};
    if (errno != EOPNOTSUPP && errno != EINVAL) return failed("punch a hole in");
    if (is_device_ && allocate(FALLOC_FL_ZERO_RANGE, range)) return {};
    return write_zeros(range.clipped_to({0, TRY(info()).size}));
  }

  Result<void> discard(Range range) override {
    if (range.empty() || allocate(FALLOC_FL_PUNCH_HOLE, range) || errno == EOPNOTSUPP) return {};
    return failed("punch a hole in");
  }

  Result<void> reserve(Range range) override {
    if (is_device_ || range.empty() || allocate(0, range) || errno == EOPNOTSUPP) return {};
    return failed("allocate space for");
  }

  Result<void> share_blocks(File& donor, Range range) override {
    const file_clone_range order{donor.direct_descriptor(), range.begin, range.length(), range.begin};
    if (range.empty() || TEMP_FAILURE_RETRY(::ioctl(fd_.get(), FICLONERANGE, &order)) == 0) return {};
    return failed("make a reflink in");
  }

  Result<void> resize(std::uint64_t size) override {
    if (TEMP_FAILURE_RETRY(::ftruncate(fd_.get(), as_offset(size))) == 0) return {};
    return fail_errno(errno, "set the length of {} to {}", path_, size);
  }

  Result<void> sync() override {
    start_writeback();
    if (const int error = writeback_error_.exchange(0)) return fail_errno(error, "sync {}", path_);
    if (::fdatasync(fd_.get()) != 0) return failed("sync");
    return {};
  }

  Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved reserved) override {
    if (within.empty()) return std::vector<Range>{};
    if (is_device_) return std::vector{within};
    if (reserved == Reserved::kIsData) {
      auto mapped = allocated_by_fiemap(within, limit);
      if (mapped || mapped.error().code() != ErrorCode::kUnsupported) return mapped;
    }
    return allocated_by_seeking(within, limit);
  }

  // Opened on first use, since most files never need it, and through /proc, since the name may have moved.
  int direct_descriptor() override {
    std::call_once(direct_opened_, [this] {
      if (!check_descriptors_free(1, Headroom::kFull)) return;  // Plain calls will do.
      const std::string self = fmt::format("/proc/self/fd/{}", fd_.get());
      direct_ = Fd{::open(self.c_str(), access_ | O_DIRECT | O_CLOEXEC)};
    });
    return direct_.get();
  }

  bool reports_holes() override {
    if (is_device_) return false;
    if (allocated_by_fiemap({0, kBlockBytes}, 1)) return true;
    const off_t hole = ::lseek(fd_.get(), 0, SEEK_HOLE);
    return hole >= 0 && hole < ::lseek(fd_.get(), 0, SEEK_END);
  }

  // The kernel grants a read lease only on a file that nobody has open for writing, in whichever container.
  Writers writers() override {
    if (!is_on_local_filesystem(fd_)) return Writers::kUnknown;
    // Whoever opens the file during the lease sends us this signal. The default, SIGIO, would be fatal.
    if (::fcntl(fd_.get(), F_SETSIG, SIGURG) != 0) return Writers::kUnknown;
    if (::fcntl(fd_.get(), F_SETLEASE, F_RDLCK) != 0)
      return errno == EAGAIN ? Writers::kSome : Writers::kUnknown;
    ::fcntl(fd_.get(), F_SETLEASE, F_UNLCK);
    return Writers::kNone;
  }

 private:
  Error failed(std::string_view action) const { return fail_errno(errno, "{} {}", action, path_); }

  bool allocate(int mode, Range range) {
    return TEMP_FAILURE_RETRY(::fallocate(fd_.get(), mode | FALLOC_FL_KEEP_SIZE, as_offset(range.begin),
                                          as_offset(range.length()))) == 0;
  }

  Result<void> write_zeros(Range range) {
    const std::vector<std::byte> zeros(std::min(range.length(), kMiB));
    for (; !range.empty(); range.begin += zeros.size()) {
      TRY(write(range.begin, Bytes{zeros}.first(std::min<std::size_t>(zeros.size(), range.length()))));
    }
    return {};
  }

  Result<std::vector<Range>> allocated_by_seeking(Range within, std::size_t limit) {
    std::vector<Range> ranges;
    while (!within.empty() && ranges.size() < limit) {
      const off_t begin = ::lseek(fd_.get(), as_offset(within.begin), SEEK_DATA);
      if (begin < 0 && errno == ENXIO) break;
      if (begin < 0) return failed("find data in");
      if (static_cast<std::uint64_t>(begin) >= within.end) break;
      const off_t end = ::lseek(fd_.get(), begin, SEEK_HOLE);
      if (end < 0) return failed("find a hole in");
      within.begin = std::min<std::uint64_t>(end, within.end);
      if (end > begin) ranges.push_back({static_cast<std::uint64_t>(begin), within.begin});
    }
    return ranges;
  }

  Result<std::vector<Range>> allocated_by_fiemap(Range within, std::size_t limit) {
    std::vector<std::uint64_t> storage((sizeof(fiemap) + limit * sizeof(fiemap_extent)) /
                                       sizeof(std::uint64_t));
    auto* map = reinterpret_cast<fiemap*>(storage.data());
    map->fm_start = within.begin;
    map->fm_length = within.length();
    map->fm_flags = FIEMAP_FLAG_SYNC;
    map->fm_extent_count = static_cast<std::uint32_t>(limit);
    if (::ioctl(fd_.get(), FS_IOC_FIEMAP, map) != 0) {
      return fail_errno(errno == ENOTTY ? EOPNOTSUPP : errno, "list the extents of {}", path_);
    }
    std::vector<Range> ranges;
    for (const fiemap_extent& extent : std::span{&map->fm_extents[0], map->fm_mapped_extents}) {
      ranges.push_back(Range::at(extent.fe_logical, extent.fe_length).clipped_to(within));
    }
    return ranges;
  }

  const std::string path_;
  const Fd fd_;
  const int access_;
  const bool is_device_;
  std::atomic<int> writeback_error_ = 0;  // For the next sync.
  std::once_flag direct_opened_;
  Fd direct_;
};

}  // namespace

Result<std::unique_ptr<File>> open_posix_file(const std::string& path, OpenMode mode) {
  struct stat status{};
  // Looked at before opening, because opening a pipe would wait for its other end.
  const bool found = ::stat(path.c_str(), &status) == 0;
  const bool is_device = found && S_ISBLK(status.st_mode);
  if (found && !is_device && !S_ISREG(status.st_mode)) {
    return fail(
        ErrorCode::kRefused, "{} is {}", path,
        S_ISDIR(status.st_mode) ? "a directory, not a file" : "neither a regular file nor a block device");
  }
  const int access = mode == OpenMode::kRead ? O_RDONLY : O_RDWR;
  int flags = access;
  if (mode == OpenMode::kCreate) flags |= O_CREAT | O_EXCL;
  if (mode == OpenMode::kWrite && is_device) flags |= O_EXCL;
  Fd fd = TRY(open_with_spares(path, flags, mode == OpenMode::kCreate ? "create" : "open"));
  return std::make_unique<PosixFile>(path, std::move(fd), access, is_device);
}

}  // namespace drover
