#include "engine/replica/directory_watch.h"

#include "engine/head/journal.h"
#include "engine/layer/layer.h"
#include "engine/replica/file_names.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// Two changes within one tick of the filesystem's clock leave the same time. This is more than a tick.
Duration timestamp_granularity(const PathStatus& status) {
  const bool has_whole_seconds = status.changed_nanoseconds % 1'000'000'000 == 0;
  return std::chrono::milliseconds{has_whole_seconds ? 2500 : 25};
}

}  // namespace

bool DirectoryWatch::is_worth_watching(const std::string& path) const {
  if (!path.starts_with(directory_ + "/")) return false;
  std::string_view name = std::string_view{path}.substr(directory_.size() + 1);
  if (name == kVolumeRecordFile) return true;
  if (name.ends_with(".map") || name.ends_with(".meta")) name = name.substr(0, name.rfind('.'));
  return snapshot_of_layer(name) || number_of_head(name);
}

Result<void> DirectoryWatch::add(const std::string& name) {
  const std::string path = directory_ + "/" + name;
  const MutexLock lock{mutex_};
  if (directory_status_) files_[path] = TRY(fs_.status(path));
  return {};
}

Result<void> DirectoryWatch::start(const std::vector<std::string>& layers, bool has_journal) {
  const Result<PathStatus> directory = fs_.status(directory_);
  if (!directory && directory.error().code() == ErrorCode::kUnsupported) return {};
  std::vector<std::string> names{kVolumeRecordFile};
  for (const std::string& layer : layers)
    names.insert(names.end(), {layer, map_path_of(layer), record_name_of(layer)});
  if (has_journal) names.insert(names.end(), kJournalSegments.begin(), kJournalSegments.end());
  const MutexLock lock{mutex_};
  for (const std::string& name : names) {
    const std::string path = directory_ + "/" + name;
    files_[path] = TRY(fs_.status(path));
  }
  directory_status_ = TRY(directory);
  change_seen_ = monotonic_now();
  return {};
}

Error DirectoryWatch::note_loss(const std::string& path, std::string_view how) {
  Error loss = fail(ErrorCode::kIo,
                    "the replica's files are gone: {} has been {} while in use; a copy that was made of them "
                    "meanwhile may lack the latest writes",
                    path, how);
  if (verdict_) {
    log_warning("{}", loss.message());
    verdict_ = loss;
    has_loss_ = true;
    on_loss_();
  }
  return loss;
}

Result<PathStatus> DirectoryWatch::compare(const std::string& path, const PathStatus& expected) {
  Result<PathStatus> found = fs_.status(path);
  if (!found && found.error().code() == ErrorCode::kNotFound) return note_loss(path, "deleted or moved");
  if (!found) return Error{ErrorCode::kIo, found.error().message()};
  if (!found->is_same_file(expected)) return note_loss(path, "replaced");
  return found;
}

Result<void> DirectoryWatch::check_file(const std::string& path) {
  if (const auto file = files_.find(path); file != files_.end()) TRY(compare(path, file->second));
  return {};
}

Result<PathStatus> DirectoryWatch::check_directory_and_record(const PathStatus& expected) {
  TRY(verdict_);
  const PathStatus directory = TRY(compare(directory_, expected));
  // We never write the record in place, but `cp` onto the directory does, and keeps every inode.
  if (const auto record = files_.find(directory_ + "/" + kVolumeRecordFile); record != files_.end()) {
    if (TRY(compare(record->first, record->second)).modified_nanoseconds !=
        record->second.modified_nanoseconds)
      return note_loss(record->first, "overwritten");
  }
  return directory;
}

Result<void> DirectoryWatch::check() {
  const MutexLock lock{mutex_};
  if (!directory_status_) return {};
  const Clock::time_point began = monotonic_now();
  const PathStatus directory = TRY(check_directory_and_record(*directory_status_));
  if (directory.changed_nanoseconds != directory_status_->changed_nanoseconds) {
    directory_status_ = directory;
    change_seen_ = monotonic_now();
    is_change_checked_ = false;
  }
  // No name in a directory can change without its change time.
  if (is_change_checked_) return {};
  for (const auto& [path, expected] : files_) TRY(compare(path, expected));
  is_change_checked_ = began - change_seen_ > timestamp_granularity(directory);
  return {};
}

Result<void> DirectoryWatch::last_verdict() {
  if (!has_loss_) return {};
  const MutexLock lock{mutex_};
  return verdict_;
}

Result<void> DirectoryWatch::admit(const std::string& path, Afterwards afterwards) {
  const MutexLock lock{mutex_};
  if (!directory_status_) return {};
  TRY(check_directory_and_record(*directory_status_));
  TRY(check_file(path));
  if (afterwards == Afterwards::kForget) files_.erase(path);
  return {};
}

Result<std::unique_ptr<File>> DirectoryWatch::open(const std::string& path, OpenMode mode) {
  TRY(admit(path));
  return fs_.open(path, mode);
}

// The lock is not held meanwhile: replacing a large file takes long, and flushes would wait.
Result<void> DirectoryWatch::rename(const std::string& from, const std::string& to) {
  TRY(admit(from, Afterwards::kForget));
  TRY(admit(to, Afterwards::kForget));
  TRY(fs_.rename(from, to));
  if (!is_worth_watching(to)) return {};
  const MutexLock lock{mutex_};
  if (!directory_status_) return {};
  const Result<PathStatus> renamed = fs_.status(to);
  if (!renamed && renamed.error().code() == ErrorCode::kNotFound) return note_loss(to, "deleted or moved");
  files_[to] = TRY(renamed);
  return {};
}

Result<void> DirectoryWatch::link(const std::string& existing, const std::string& added) {
  TRY(admit(existing));
  return fs_.link(existing, added);
}

Result<void> DirectoryWatch::remove(const std::string& path) {
  TRY(admit(path, Afterwards::kForget));
  return fs_.remove(path);
}

Result<void> DirectoryWatch::make_directory(const std::string& path) {
  TRY(admit(path));
  return fs_.make_directory(path);
}

}  // namespace drover
