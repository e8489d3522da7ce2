#include "engine/layer/space_reserve.h"

#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

constexpr std::uint64_t kReserveBytes = 512 * kKiB;
constexpr std::uint64_t kPartBytes = 64 * kKiB;

}  // namespace

void SpaceReserve::refill() {
  const MutexLock lock{mutex_};
  is_full_ = is_full_ || [this]() -> Result<void> {
    const auto file = TRY(fs_.open(path_, TRY(fs_.exists(path_)) ? OpenMode::kWrite : OpenMode::kCreate));
    const FileInfo info = TRY(file->info());
    if (info.size >= kReserveBytes && info.allocated_bytes > 0) return {};
    // Not zeros, which a copy tool or the filesystem would turn into a hole.
    return file->write(0, bytes_of(std::string(kReserveBytes, 'R')));
  }();
}

bool SpaceReserve::release(std::uint64_t kept) {
  const MutexLock lock{mutex_};
  const SpareDescriptors spares;
  is_full_ = false;
  return static_cast<bool>([this, kept]() -> Result<void> {
    const auto file = TRY(fs_.open(path_, OpenMode::kWrite));
    const std::uint64_t size = TRY(file->info()).size;
    if (size <= kept) return fail(ErrorCode::kNoSpace, "the reserve is spent");
    return file->resize(size - std::min(size, kPartBytes));
  }());
}

}  // namespace drover
