// A folder as an object store: a key is a path.

#include <fcntl.h>
#include <sys/stat.h>

#include <filesystem>

#include "engine/backup/object_store.h"
#include "sparse/base/fd.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

class FolderStore final : public ObjectStore {
 public:
  explicit FolderStore(std::string root) : root_{std::move(root)} {}

  std::string url_of(const std::string& key) const override { return path_of(key); }

  Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    const std::string path = path_of(key);
    TRY(make_directories(fs_, parent_directory(path)));
    // Several writers may have the same key in hand.
    const std::string draft = random_name(path + ".draft");
    TRY(write_synced_file(fs_, draft, text_of(content)));
    // A mount that has stalled may have outlasted the caller's lease.
    if (Result<void> renamed = stop.stop_requested() ? cancelled() : fs_.rename(draft, path); !renamed) {
      log_if_failed(fs_.remove(draft));
      return renamed;
    }
    return fs_.sync_directory(parent_directory(path));
  }

  Result<std::string> get(const std::string& key, std::uint64_t limit, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    Result<std::string> content = read_whole_file(fs_, path_of(key), limit);
    if (content || content.error().code() != ErrorCode::kNotFound) return content;
    look_afresh(key);
    return read_whole_file(fs_, path_of(key), limit);
  }

  Result<void> remove(const std::string& key, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    const std::string folder = parent_directory(path_of(key));
    TRY(fs_.remove(path_of(key)));
    // A manifest must not come back after its chunks have gone.
    return TRY(fs_.exists(folder)) ? fs_.sync_directory(folder) : Result<void>{};
  }

  Result<void> list(const std::string& folder, const std::function<void(const ObjectInfo&)>& visit,
                    const std::stop_token& stop) override {
    look_afresh(folder);
    std::error_code error;
    stdfs::recursive_directory_iterator entry{path_of(folder),
                                              stdfs::directory_options::follow_directory_symlink, error};
    if (error == std::errc::no_such_file_or_directory) return {};
    for (; !error && entry != stdfs::end(entry); entry.increment(error)) {
      if (stop.stop_requested()) return cancelled();
      const std::string path = entry->path();
      struct stat facts{};
      if (::stat(path.c_str(), &facts) != 0 && errno != ENOENT) return fail_errno(errno, "look at {}", path);
      if (!S_ISREG(facts.st_mode)) continue;
      visit({path.substr(path_of("").size()), static_cast<std::uint64_t>(facts.st_size),
             std::chrono::sys_seconds{std::chrono::seconds{facts.st_mtim.tv_sec}},
             fmt::format("{}-{}-{}.{}", facts.st_ino, facts.st_size, facts.st_mtim.tv_sec,
                         facts.st_mtim.tv_nsec)});
    }
    return error ? fail_errno(error.value(), "list {}", path_of(folder)) : Result<void>{};
  }

 private:
  std::string path_of(const std::string& key) const { return root_ + "/" + key; }

  // NFS remembers that a name was absent, until its folder is opened.
  void look_afresh(const std::string& key) const {
    const std::string path = path_of(key);
    for (std::size_t slash = root_.size(); slash != std::string::npos; slash = path.find('/', slash + 1))
      const Fd opened{::open(path.substr(0, slash).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
  }

  FileSystem& fs_ = real_file_system();
  const std::string root_;
};

}  // namespace

std::unique_ptr<ObjectStore> open_folder_store(const BackupTarget& target) {
  return std::make_unique<FolderStore>(target.path);
}

}  // namespace drover
