#include "sparse/transfer/file_sink.h"

#include <filesystem>

#include "sparse/base/log.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/sink_file.h"

namespace drover {
namespace {

constexpr std::uint64_t kDeviceBatchSpan = 128 * kMiB;

// A file has one marker, by whichever symbolic link it is reached.
std::string without_links(const std::string& path) {
  std::error_code error;
  if (!std::filesystem::is_symlink(path, error)) return path;
  const std::string target = std::filesystem::canonical(path, error);
  return error ? path : target;
}

class FileSink final : public Sink {
 public:
  FileSink(FileSystem& fs, std::string path) : fs_{fs}, path_{std::move(path)} {}

  Result<void> attach(OpenMode mode) {
    file_ = TRY(fs_.open(path_, mode));
    lock_ = TRY(fs_.lock(path_, LockMode::kExclusive));
    is_device_ = TRY(file_->info()).is_device;
    return {};
  }

  Result<Admission> open(const Offer& offer) override {
    if (offer.identity.empty() || offer.identity != offer_.identity || offer.size != offer_.size) stored_ = 0;
    offer_ = offer;
    if (is_device_) return open_device();
    TRY(prepare_file());
    old_data_end_ = TRY(end_of_data(*file_, offer.size));
    return Admission{stored_, old_data_end_, span_over_old_data(old_data_end_)};
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    return store_intervals(*file_, old_data_end_, intervals, data, queue);
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    return queue.read(requests_for(*file_, ranges, into));
  }

  Result<void> checkpoint(std::uint64_t offset) override {
    TRY(file_->sync());
    stored_ = offset;
    return {};
  }

  Result<void> commit() override {
    if (is_device_) return file_->sync();
    TRY(file_->resize(offer_.size));
    TRY(file_->sync());
    TRY(fs_.sync_directory(parent_directory(path_)));  // The file's name first, or the marker could go alone.
    TRY(fs_.remove(incomplete_marker_of(path_)));
    return fs_.sync_directory(parent_directory(path_));
  }

 private:
  Result<Admission> open_device() {
    if (const std::uint64_t size = TRY(file_->info()).size; size < offer_.size) {
      return fail(ErrorCode::kRefused, "{} has {} bytes, which is smaller than the source's {}", path_, size,
                  offer_.size);
    }
    old_data_end_ = offer_.size;
    return Admission{.resume_offset = stored_, .compare_until = offer_.size, .max_span = kDeviceBatchSpan};
  }

  // A length that the filesystem refuses leaves things as they were.
  Result<void> prepare_file() {
    const std::string marker = incomplete_marker_of(path_);
    const bool was_marked = TRY(fs_.exists(marker));
    const bool is_new = file_ == nullptr;
    if (!was_marked) {
      TRY(fs_.open(marker, OpenMode::kCreate));
      TRY(fs_.sync_directory(parent_directory(path_)));
    }
    auto grown = is_new ? attach(OpenMode::kCreate) : Result<void>{};
    if (grown && TRY(file_->info()).size < offer_.size) grown = file_->resize(offer_.size);
    if (!grown && is_new && file_) {
      file_.reset();
      log_if_failed(fs_.remove(path_));
    }
    if (!grown && !was_marked) log_if_failed(fs_.remove(marker));
    return grown;
  }

  FileSystem& fs_;
  const std::string path_;
  std::unique_ptr<File> file_;
  std::unique_ptr<FileLock> lock_;
  bool is_device_ = false;
  Offer offer_;
  std::uint64_t old_data_end_ = 0;
  std::uint64_t stored_ = 0;
};

}  // namespace

std::string incomplete_marker_of(const std::string& path) { return without_links(path) + ".incomplete"; }

Result<std::unique_ptr<Sink>> open_file_sink(FileSystem& fs, const std::string& path) {
  auto sink = std::make_unique<FileSink>(fs, without_links(path));
  if (TRY(fs.exists(path))) {
    TRY(sink->attach(OpenMode::kWrite));
  } else if (!TRY(fs.exists(parent_directory(path)))) {
    return fail(ErrorCode::kNotFound, "cannot create {}: there is no directory {}", path,
                parent_directory(path));
  }
  return sink;
}

}  // namespace drover
