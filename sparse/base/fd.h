#pragma once

#include <sys/resource.h>
#include <unistd.h>

#include <utility>

#include "sparse/base/result.h"

namespace drover {

// Owns a descriptor. Closing reports nothing, so durability comes from an explicit sync.
class Fd {
 public:
  Fd() = default;
  explicit Fd(int raw) noexcept : raw_{raw} {}
  Fd(Fd&& from) noexcept : raw_{std::exchange(from.raw_, -1)} {}
  Fd& operator=(Fd from) noexcept {
    std::swap(raw_, from.raw_);
    return *this;
  }
  ~Fd() {
    if (raw_ >= 0) ::close(raw_);
  }

  int get() const noexcept { return raw_; }
  explicit operator bool() const noexcept { return raw_ >= 0; }

 private:
  int raw_ = -1;
};

// With O_CLOEXEC. A file that it makes is private.
Result<Fd> open_descriptor(const std::string& path, int flags);

inline void allow_many_open_files() {
  rlimit limit{};
  if (::getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &limit);
}

}  // namespace drover
