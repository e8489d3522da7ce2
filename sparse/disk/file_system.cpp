#include "sparse/disk/file_system.h"

#include <filesystem>

#include "sparse/base/log.h"
#include "sparse/base/size.h"

namespace drover {

std::string parent_directory(const std::string& path) {
  std::filesystem::path named{path};
  if (!named.has_filename()) named = named.parent_path();
  return named.has_parent_path() ? named.parent_path().string() : ".";
}

Result<std::string> read_whole_file(FileSystem& fs, const std::string& path, std::uint64_t limit) {
  const auto file = TRY(fs.open(path, OpenMode::kRead));
  const std::uint64_t size = TRY(file->info()).size;
  if (size > limit) {
    return fail(ErrorCode::kCorrupt, "{} is {} long, past the limit of {}", path, format_size(size),
                format_size(limit));
  }
  std::string content(size, '\0');
  TRY(file->read(0, mutable_bytes_of(content)));
  return content;
}

Result<void> write_synced_file(FileSystem& fs, const std::string& path, std::string_view content) {
  TRY(fs.remove(path));
  const auto file = TRY(fs.open(path, OpenMode::kCreate));
  auto written = file->write(0, bytes_of(content));
  if (written) written = file->sync();
  if (!written) log_if_failed(fs.remove(path));
  return written;
}

Result<void> replace_file(FileSystem& fs, const std::string& path, std::string_view content) {
  const std::string draft = path + ".tmp";
  TRY(write_synced_file(fs, draft, content));
  TRY(fs.rename(draft, path));
  return fs.sync_directory(parent_directory(path));
}

Result<void> make_directories(FileSystem& fs, const std::string& path) {
  if (TRY(fs.exists(path))) return {};
  const std::string parent = parent_directory(path);
  if (parent != path) TRY(make_directories(fs, parent));
  // Replicas that start together may race to make a parent that they share.
  if (auto made = fs.make_directory(path); !made && made.error().code() != ErrorCode::kExists) return made;
  return fs.sync_directory(parent);
}

Result<void> for_each_allocated(File& file, Range within, Reserved reserved,
                                const std::function<Result<void>(Range)>& visit) {
  constexpr std::size_t kPage = 1024;
  while (true) {
    const std::vector<Range> page = TRY(file.allocated(within, kPage, reserved));
    for (const Range range : page) TRY(visit(range));
    if (page.size() < kPage) return {};
    within.begin = page.back().end;
  }
}

}  // namespace drover
