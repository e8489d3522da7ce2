#include "sparse/disk/descriptors.h"

#include <fcntl.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <mutex>
#include <vector>

#include "sparse/base/task_local.h"

namespace drover {
namespace {

// A merge has two layers open, of three files each, and commits a change beside them.
constexpr std::size_t kSpares = 16;
constexpr std::size_t kMinHeadroom = 8;
constexpr std::size_t kMaxHeadroom = 64;

std::size_t descriptor_limit() {
  rlimit limit{};
  return ::getrlimit(RLIMIT_NOFILE, &limit) == 0 ? std::min<rlim_t>(limit.rlim_cur, INT_MAX) : INT_MAX;
}

// Stops at `enough`. Opening that many to find out would make other threads' calls fail meanwhile.
std::size_t count_free(std::size_t enough) {
  std::size_t found = 0;
  for (auto number = static_cast<int>(descriptor_limit()); number > 0 && found < enough;)
    found += ::fcntl(--number, F_GETFD) < 0 ? 1 : 0;
  return found;
}

class SparePool {
 public:
  // Changes how many it should hold, and takes what it lacks. Returns how many it still lacks.
  std::size_t adjust(std::size_t added, std::size_t removed) {
    const std::scoped_lock lock{mutex_};
    wanted_ = wanted_ + added - removed;
    if (held_.size() >= wanted_) {
      held_.resize(wanted_);
      return 0;
    }
    // It never takes the last few, or no connection could be accepted.
    constexpr std::size_t kLeftFree = kMinHeadroom / 2;
    for (std::size_t free = count_free(wanted_ - held_.size() + kLeftFree); free > kLeftFree; --free) {
      if (Fd spare{::eventfd(0, EFD_CLOEXEC)}) held_.push_back(std::move(spare));
    }
    return wanted_ - held_.size();
  }

  bool release_one() {
    const std::scoped_lock lock{mutex_};
    if (held_.empty()) return false;
    held_.pop_back();
    return true;
  }

 private:
  std::mutex mutex_;
  std::size_t wanted_ = 0;
  std::vector<Fd> held_;
};

SparePool& spare_pool() {
  static SparePool pool;
  return pool;
}

constexpr TaskLocal<unsigned> kSpareScopes;

}  // namespace

Result<void> check_descriptors_free(std::size_t count, Headroom headroom) {
  const std::size_t limit = descriptor_limit();
  const std::size_t full = std::clamp(limit / 8, kMinHeadroom, kMaxHeadroom);
  const std::size_t needed =
      count + (headroom == Headroom::kFull ? full : full / 2) + spare_pool().adjust(0, 0);
  if (count_free(needed) == needed) return {};
  return fail(
      ErrorCode::kRefused,
      "too many open files: the process is near its limit of {}; delete snapshots, or raise the limit",
      limit);
}

void keep_spare_descriptors() {
  static std::once_flag once;
  std::call_once(once, [] { spare_pool().adjust(kSpares, 0); });
}

SpareDescriptors::SpareDescriptors(std::size_t more) : more_{more} {
  ++kSpareScopes.get_or_create();
  spare_pool().adjust(more_, 0);
}

SpareDescriptors::~SpareDescriptors() {
  --kSpareScopes.get_or_create();
  spare_pool().adjust(0, more_);
}

Result<Fd> open_with_spares(const std::string& path, int flags, std::string_view action) {
  while (true) {
    if (Fd fd{::open(path.c_str(), flags | O_CLOEXEC, 0666)}) return fd;
    const int number = errno;
    // Another thread may take the one that is released, so it can take several.
    if (number == EMFILE && kSpareScopes.get_or_create() > 0 && spare_pool().release_one()) continue;
    const Error error = fail_errno(number, "{} {}", action, path);
    return number == EMFILE || number == ENFILE ? Error{ErrorCode::kRefused, error.message()} : error;
  }
}

}  // namespace drover
