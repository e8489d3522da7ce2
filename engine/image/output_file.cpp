#include "engine/image/output_file.h"

#include <filesystem>

#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/transfer/file_sink.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

bool is_device(const std::string& path) {
  std::error_code ignored;
  return stdfs::is_block_file(path, ignored);
}

}  // namespace

std::string scratch_file_for(const std::string& output) {
  return fmt::format("{}/drover-{:016x}.tmp", is_device(output) ? "/var/tmp" : parent_directory(output),
                     random_number());
}

Result<void> write_output_file(const std::string& output,
                               const std::function<Result<void>(const std::string& path)>& fill) {
  FileSystem& fs = real_file_system();
  std::error_code error;
  const std::string target = stdfs::weakly_canonical(output, error);
  if (error) return fail_errno(error.value(), "find {}", output);
  if (is_device(target)) return fill(target);
  const auto claimed = TRY(open_file_sink(fs, target));  // Refuses what we may not, or cannot, replace.
  const std::string draft = scratch_file_for(target);
  auto written = [&]() -> Result<void> {
    TRY(fs.open(draft, OpenMode::kCreate));
    // A file that it replaces may have been private.
    if (const stdfs::file_status replaced = stdfs::status(target, error); !error)
      stdfs::permissions(draft, replaced.permissions(), error);
    TRY(fill(draft));
    TRY(TRY(fs.open(draft, OpenMode::kRead))->sync());
    TRY(fs.rename(draft, target));
    TRY(fs.remove(incomplete_marker_of(target)));
    return fs.sync_directory(parent_directory(target));
  }();
  if (!written) {
    log_if_failed(fs.remove(draft));
    log_if_failed(fs.remove(incomplete_marker_of(draft)));
  }
  return written;
}

}  // namespace drover
