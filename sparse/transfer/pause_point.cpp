#include "sparse/transfer/pause_point.h"

#include <unistd.h>

#include <cstdlib>

#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr Duration kPollInterval = std::chrono::milliseconds{10};
constexpr std::uint64_t kMaxFileBytes = 64;

const std::string& pause_folder() {
  static const std::string folder = [] {
    const char* value = ::secure_getenv("DROVER_PAUSE_DIR");
    return value == nullptr ? "" : value;
  }();
  return folder;
}

Result<bool> is_paused(const std::string& path, std::uint64_t offset) {
  const Result<std::string> text = read_whole_file(real_file_system(), path, kMaxFileBytes);
  if (!text && text.error().code() == ErrorCode::kNotFound) return false;
  if (!text) return text.error();
  const std::optional<std::uint64_t> limit = parse_unsigned(trim(*text));
  if (!limit)
    return fail(ErrorCode::kInvalid, "the pause point {} holds {}, not an offset", path, quote(*text));
  return offset >= *limit;
}

Result<void> wait_for_release(const std::string& path, std::uint64_t offset, const std::stop_token& stop) {
  while (TRY(is_paused(path, offset))) TRY(sleep_until(monotonic_now() + kPollInterval, stop));
  return {};
}

}  // namespace

Result<void> pause_point(std::string_view name, std::uint64_t offset, const std::stop_token& stop) {
  if (pause_folder().empty()) return {};
  const std::string path = fmt::format("{}/{}", pause_folder(), name);
  if (!TRY(is_paused(path, offset))) return {};

  log_warning("the transfer is paused at offset {} by {}, since DROVER_PAUSE_DIR is set", offset, path);
  const std::string marker = fmt::format("{}.{}.{}.{}", path, ::getpid(), offset, random_number());
  TRY(real_file_system().open(marker, OpenMode::kCreate));
  Result<void> outcome = wait_for_release(path, offset, stop);
  log_if_failed(real_file_system().remove(marker));
  return outcome;
}

}  // namespace drover
