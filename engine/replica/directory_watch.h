#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <optional>

#include "sparse/base/mutex.h"
#include "sparse/base/time.h"
#include "sparse/disk/file_system.h"

namespace drover {

// Notices when a replica's directory, or a record, map or layer in it, is deleted, moved or replaced by
// someone else. Open files would go on taking writes that nobody could ever find.
//
// The replica reaches the disk through this object, which so knows the replica's own changes from others.
// After a loss it opens and changes nothing more, since the path may be another replica's by then. Safe from
// any thread.
class DirectoryWatch final : public FileSystem {
 public:
  DirectoryWatch(FileSystem& fs, std::string directory) : fs_{fs}, directory_{std::move(directory)} {}

  // Takes the files of these layers, as they are now, for the right ones. Until then every check passes.
  Result<void> start(const std::vector<std::string>& layers, bool has_journal);
  // For a file that has been made since.
  Result<void> add(const std::string& name);
  // Costs two calls of stat while the directory does not change. Once it has found a loss, it fails for good.
  Result<void> check();
  // Only repeats what an earlier check has found, so it suits every write.
  Result<void> last_verdict();
  // Set it before other tasks use this object. It must not wait.
  void on_loss(std::function<void()> observer) { on_loss_ = std::move(observer); }

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override;
  Result<void> rename(const std::string& from, const std::string& to) override;
  Result<void> link(const std::string& existing, const std::string& added) override;
  Result<void> remove(const std::string& path) override;
  Result<void> make_directory(const std::string& path) override;

  Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) override {
    return fs_.lock(path, mode);
  }
  Result<bool> exists(const std::string& path) override { return fs_.exists(path); }
  Result<std::vector<std::string>> list(const std::string& directory) override { return fs_.list(directory); }
  bool may_share_blocks(const std::string& path) override { return fs_.may_share_blocks(path); }
  Result<void> sync_directory(const std::string& path) override { return fs_.sync_directory(path); }
  Result<PathStatus> status(const std::string& path) override { return fs_.status(path); }
  Result<std::uint64_t> free_bytes(const std::string& path) override { return fs_.free_bytes(path); }

 private:
  enum class Afterwards : std::uint8_t { kWatch, kForget };

  bool is_worth_watching(const std::string& path) const;
  // Checks what a call on `path` relies on.
  Result<void> admit(const std::string& path, Afterwards afterwards = Afterwards::kWatch);

  // It passes a path that is not watched.
  Result<void> check_file(const std::string& path) REQUIRES(mutex_);
  Result<PathStatus> compare(const std::string& path, const PathStatus& expected) REQUIRES(mutex_);
  Result<PathStatus> check_directory_and_record(const PathStatus& expected) REQUIRES(mutex_);
  Error note_loss(const std::string& path, std::string_view how) REQUIRES(mutex_);

  FileSystem& fs_;
  const std::string directory_;
  std::function<void()> on_loss_ = [] {};
  std::atomic<bool> has_loss_ = false;

  Mutex mutex_;
  Result<void> verdict_ GUARDED_BY(mutex_);
  std::optional<PathStatus> directory_status_ GUARDED_BY(mutex_);  // Empty until started.
  std::map<std::string, PathStatus> files_ GUARDED_BY(mutex_);     // By path.
  // When the directory's present change time was first seen, and whether that time vouches for the files.
  Clock::time_point change_seen_ GUARDED_BY(mutex_);
  bool is_change_checked_ GUARDED_BY(mutex_) = false;
};

}  // namespace drover
