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

constexpr std::string_view kDraftInfix = ".draft-";
constexpr std::size_t kDraftIdDigits = 8;

bool leads_nowhere(int number) { return number == ENOENT || number == ENOTDIR || number == ELOOP; }

class FolderStore final : public ObjectStore {
 public:
  explicit FolderStore(std::string root) : root_{std::move(root)} {}

  std::string url_of(const std::string& key) const override { return path_of(key); }

  Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) override {
    return write(key, content, &FolderStore::replace, stop);
  }

  Result<void> create(const std::string& key, Bytes content, const std::stop_token& stop) override {
    return write(key, content, &FolderStore::link_unless_taken, stop);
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

  Result<void> list(const std::string& folder, const ObjectVisitor& visit,
                    const std::stop_token& stop) override {
    return list_matching(folder, [](std::string_view /*key*/) { return true; }, visit, stop);
  }

  Result<void> list_matching(const std::string& folder, const KeyFilter& accepts, const ObjectVisitor& visit,
                             const std::stop_token& stop) override {
    look_afresh(folder);
    return walk(folder, accepts, visit, stop);
  }

 private:
  using Publish = Result<void> (FolderStore::*)(const std::string& draft, const std::string& path);

  Result<void> write(const std::string& key, Bytes content, Publish publish, const std::stop_token& stop) {
    if (stop.stop_requested()) return cancelled();
    const std::string path = path_of(key);
    TRY(make_directories(fs_, parent_directory(path)));
    // Several writers may have the same key in hand.
    const std::string draft = random_name(path + ".draft");
    TRY(write_synced_file(fs_, draft, text_of(content)));
    // A mount that has stalled may have outlasted the caller's lease.
    if (Result<void> published = stop.stop_requested() ? cancelled() : (this->*publish)(draft, path);
        !published) {
      log_if_failed(fs_.remove(draft));
      return published;
    }
    return fs_.sync_directory(parent_directory(path));
  }

  Result<void> replace(const std::string& draft, const std::string& path) { return fs_.rename(draft, path); }

  // Unlike a rename that does not replace, a link is atomic on NFS too.
  Result<void> link_unless_taken(const std::string& draft, const std::string& path) {
    if (fs_.link(draft, path)) return fs_.remove(draft);
    if (TRY(fs_.exists(path))) return fail(ErrorCode::kExists, "{} already exists", path);
    return replace(draft, path);  // The filesystem has no hard links.
  }

  Result<void> walk(const std::string& folder, const KeyFilter& accepts, const ObjectVisitor& visit,
                    const std::stop_token& stop) const {
    std::error_code error;
    stdfs::directory_iterator entry{path_of(folder), error};
    if (leads_nowhere(error.value())) return {};
    for (; !error && entry != stdfs::end(entry); entry.increment(error)) {
      if (stop.stop_requested()) return cancelled();
      const std::string key = folder + entry->path().filename().string();
      const bool may_be_object = accepts(key);
      const bool may_be_folder = accepts(key + "/");
      if (!may_be_object && !may_be_folder) continue;
      struct stat facts{};
      if (::stat(path_of(key).c_str(), &facts) != 0 && !leads_nowhere(errno))
        return fail_errno(errno, "look at {}", path_of(key));
      if (may_be_folder && S_ISDIR(facts.st_mode)) TRY(walk(key + "/", accepts, visit, stop));
      if (!may_be_object || !S_ISREG(facts.st_mode)) continue;
      visit({key, static_cast<std::uint64_t>(facts.st_size),
             std::chrono::sys_seconds{std::chrono::seconds{facts.st_mtim.tv_sec}},
             fmt::format("{}-{}-{}.{}", facts.st_ino, facts.st_size, facts.st_mtim.tv_sec,
                         facts.st_mtim.tv_nsec)});
    }
    return error ? fail_errno(error.value(), "list {}", path_of(folder)) : Result<void>{};
  }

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

std::string_view without_draft_suffix(std::string_view key) {
  const std::size_t infix = key.rfind(kDraftInfix);
  if (infix == std::string_view::npos) return key;
  const std::string_view id = key.substr(infix + kDraftInfix.size());
  const bool is_draft =
      id.size() == kDraftIdDigits && id.find_first_not_of("0123456789abcdef") == std::string_view::npos;
  return is_draft ? key.substr(0, infix) : key;
}

std::unique_ptr<ObjectStore> open_folder_store(const BackupTarget& target) {
  return std::make_unique<FolderStore>(target.path);
}

}  // namespace drover
