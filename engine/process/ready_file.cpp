#include "engine/process/ready_file.h"

#include "sparse/base/log.h"
#include "sparse/base/time.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr Duration kCheckInterval = std::chrono::milliseconds{500};

}  // namespace

Result<void> ReadyFile::create() const {
  if (path.empty()) return {};
  TRY(real_file_system().remove(path));
  TRY(real_file_system().open(path, OpenMode::kCreate));
  return {};
}

Result<void> ReadyFile::watch(const std::stop_token& stop, const std::function<Result<void>()>& check) const {
  if (!check && (path.empty() || !must_stay)) wait_for_stop(stop);
  while (sleep_until(monotonic_now() + kCheckInterval, stop)) {
    if (check) TRY(check());
    if (path.empty() || !must_stay) continue;
    if (const auto found = real_file_system().status(path);
        !found && found.error().code() == ErrorCode::kNotFound) {
      return fail(ErrorCode::kNotFound,
                  "stopping, since the ready file {} is gone, and no agent can find this process any more",
                  path);
    }
  }
  return {};
}

}  // namespace drover
