#include "sparse/transfer/file_source.h"

#include <tuple>

#include "sparse/transfer/batch.h"
#include "sparse/transfer/file_sink.h"

namespace drover {
namespace {

class FileSource final : public Source {
 public:
  FileSource(std::unique_ptr<File> file, FileInfo info) : file_{std::move(file)}, info_{std::move(info)} {}

  Offer offer() const override {
    return {info_.size, std::min(info_.size, info_.allocated_bytes), info_.version};
  }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& stop) override {
    if (stop.stop_requested()) return cancelled();
    constexpr std::size_t kRanges = kLayoutPageIntervals / 2;
    const std::vector<Range> allocated =
        TRY(file_->allocated({from, info_.size}, kRanges, Reserved::kIsHole));
    std::vector<Interval> page;
    for (const Range range : allocated) {
      // Filesystems with small blocks have edges inside ours.
      const Range data = range.blocks_touched().clipped_to({from, info_.size});
      append_interval(page, {{from, data.begin}, IntervalKind::kHole});
      append_interval(page, {data, IntervalKind::kData});
      from = data.end;
    }
    if (allocated.size() < kRanges) append_interval(page, {{from, info_.size}, IntervalKind::kHole});
    return page;
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    return queue.read(requests_for(*file_, ranges, into));
  }

  Result<void> check_unchanged() override {
    const FileInfo now = TRY(file_->info());
    if (now.size == info_.size && now.version == info_.version) return {};
    return fail(ErrorCode::kRefused, "{} changed while it was being read; stop its writer and try again",
                file_->path());
  }

 private:
  std::unique_ptr<File> file_;
  FileInfo info_;
};

}  // namespace

Result<std::unique_ptr<Source>> open_file_source(FileSystem& fs, const std::string& path) {
  auto file = TRY(fs.open(path, OpenMode::kRead));
  const std::string marker = incomplete_marker_of(path);
  if (const auto marked = fs.exists(marker); marked && *marked) {
    return fail(ErrorCode::kRefused, "{} is an unfinished copy, as {} shows; finish its transfer first", path,
                marker);
  }
  // Writes through a mapping leave no trace in the version while their pages are dirty. Not all files sync.
  std::ignore = file->sync();
  FileInfo info = TRY(file->info());
  return std::make_unique<FileSource>(std::move(file), std::move(info));
}

}  // namespace drover
