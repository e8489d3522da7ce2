#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "sparse/disk/file.h"

namespace drover {

enum class OpenMode : std::uint8_t {
  kRead,
  kWrite,   // The file must exist. A device must not be mounted.
  kCreate,  // The file must not exist.
};

enum class LockMode : std::uint8_t { kShared, kExclusive };

// Held until destroyed, or until the process dies.
class FileLock {
 public:
  virtual ~FileLock() = default;
};

// Which file a path names, and when it last changed.
struct PathStatus {
  std::uint64_t device = 0;
  std::uint64_t inode = 0;
  std::int64_t modified_nanoseconds = 0;  // Of the content. Programs can set it.
  std::int64_t changed_nanoseconds = 0;   // Of anything about it.

  bool is_same_file(const PathStatus& other) const { return device == other.device && inode == other.inode; }
};

// The one seam to the disk. Tests put a filesystem behind it that fails calls and loses power.
class FileSystem {
 public:
  virtual ~FileSystem() = default;

  virtual Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) = 0;
  // Does not wait: fails with kRefused if another holder excludes this one.
  virtual Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) = 0;
  virtual Result<bool> exists(const std::string& path) = 0;
  virtual Result<std::vector<std::string>> list(const std::string& directory) = 0;
  // Whether the filesystem at `path` is of a kind that may have reflinks.
  virtual bool may_share_blocks(const std::string& /*path*/) { return false; }

  // Power loss may undo any of these, in any order, until sync_directory.
  virtual Result<void> rename(const std::string& from, const std::string& to) = 0;
  virtual Result<void> link(const std::string& existing, const std::string& added) = 0;
  // Removes a file or an empty directory. Succeeds if it is already gone.
  virtual Result<void> remove(const std::string& path) = 0;
  virtual Result<void> make_directory(const std::string& path) = 0;
  virtual Result<void> sync_directory(const std::string& path) = 0;

  // Fails with kNotFound if the path names nothing.
  virtual Result<PathStatus> status(const std::string& path) {
    return fail(ErrorCode::kUnsupported, "the status of {} is unknown", path);
  }
  // What an ordinary user can still write to the filesystem at `path`.
  virtual Result<std::uint64_t> free_bytes(const std::string& path) {
    return fail(ErrorCode::kUnsupported, "the free space at {} is unknown", path);
  }
};

FileSystem& real_file_system();

std::string parent_directory(const std::string& path);

// Refuses a file longer than `limit` without reading it.
Result<std::string> read_whole_file(FileSystem& fs, const std::string& path, std::uint64_t limit);

// Writes and syncs a fresh file at `path`, in place of any that is there.
Result<void> write_synced_file(FileSystem& fs, const std::string& path, std::string_view content);

// Replaces `path` so that a crash leaves the old content or the new. On success the new is durable.
Result<void> replace_file(FileSystem& fs, const std::string& path, std::string_view content);

// Makes `path` and its missing parents, durably.
Result<void> make_directories(FileSystem& fs, const std::string& path);

// Visits every allocated range of `file` in order, a page at a time.
Result<void> for_each_allocated(File& file, Range within, Reserved reserved,
                                const std::function<Result<void>(Range)>& visit);

}  // namespace drover
