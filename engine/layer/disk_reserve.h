#pragma once

#include <memory>

#include "sparse/base/mutex.h"
#include "sparse/base/time.h"
#include "sparse/disk/file_system.h"

namespace drover {

// The free space that new data must leave on a filesystem, so that records can still be written and things
// deleted. Other processes write there too, so one measurement admits only a small share of what lies above
// the reserve, and only for a moment. Safe from any thread.
class DiskReserve {
 public:
  // Counts as used space for as long as it lives, which is until the data has been written.
  class Claim {
   public:
    Claim() = default;
    // Asked after the write. Fails if other processes took the same space meanwhile; the caller then gives
    // its own back.
    Result<void> confirm() const;

   private:
    friend DiskReserve;
    struct Release {
      std::uint64_t bytes;
      void operator()(DiskReserve* reserve) const;
    };

    std::unique_ptr<DiskReserve, Release> reserve_{nullptr, Release{0}};
    bool is_tight_ = false;
  };

  // With zero `bytes` it admits everything.
  DiskReserve(FileSystem& fs, std::string path, std::uint64_t bytes)
      : fs_{fs}, path_{std::move(path)}, reserve_bytes_{bytes} {}

  // Fails with kNoSpace if `bytes` of new data would reach into the reserve.
  Result<Claim> claim(std::uint64_t bytes);
  // The free space above the reserve. Unbounded without a reserve, or where the filesystem does not tell.
  std::uint64_t available_bytes() const;

 private:
  std::uint64_t free_bytes() const;
  Error exhausted() const;

  FileSystem& fs_;
  const std::string path_;
  const std::uint64_t reserve_bytes_;

  Mutex mutex_;
  std::uint64_t claimed_bytes_ GUARDED_BY(mutex_) = 0;
  std::uint64_t credit_bytes_ GUARDED_BY(mutex_) = 0;  // What may be claimed without measuring again.
  Clock::time_point credit_expiry_ GUARDED_BY(mutex_);
};

}  // namespace drover
