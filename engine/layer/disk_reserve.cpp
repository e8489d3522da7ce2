#include "engine/layer/disk_reserve.h"

#include <algorithm>
#include <cerrno>

#include "sparse/base/size.h"

namespace drover {
namespace {

// This many processes can spend their credit at once, and still leave the reserve.
constexpr std::uint64_t kCreditShares = 64;
constexpr Duration kCreditLifetime = std::chrono::milliseconds{20};

}  // namespace

void DiskReserve::Claim::Release::operator()(DiskReserve* reserve) const {
  const MutexLock lock{reserve->mutex_};
  reserve->claimed_bytes_ -= bytes;
}

Result<void> DiskReserve::Claim::confirm() const {
  if (!is_tight_ || reserve_->free_bytes() >= reserve_->reserve_bytes_) return {};
  return reserve_->exhausted();
}

std::uint64_t DiskReserve::free_bytes() const {
  const Result<std::uint64_t> free = fs_.free_bytes(path_);
  return free ? *free : UINT64_MAX;
}

std::uint64_t DiskReserve::available_bytes() const {
  if (reserve_bytes_ == 0) return UINT64_MAX;
  const std::uint64_t free = free_bytes();
  return free - std::min(free, reserve_bytes_);
}

Error DiskReserve::exhausted() const {
  return fail_errno(ENOSPC, "write to {}, whose disk is down to its reserve of {}", path_,
                    format_size(reserve_bytes_));
}

Result<DiskReserve::Claim> DiskReserve::claim(std::uint64_t bytes) {
  Claim claim;
  if (reserve_bytes_ == 0 || bytes == 0) return claim;
  const Clock::time_point now = monotonic_now();
  const MutexLock lock{mutex_};
  if (bytes > credit_bytes_ || now >= credit_expiry_) {
    const std::uint64_t available = available_bytes();
    // Writes that are under way count against the share, since they may yet be held up for long.
    const std::uint64_t share = available / kCreditShares;
    credit_bytes_ = share - std::min(share, claimed_bytes_);
    credit_expiry_ = now + kCreditLifetime;
    if (claimed_bytes_ + bytes > available) return exhausted();
    claim.is_tight_ = bytes > credit_bytes_;
  }
  credit_bytes_ -= std::min(credit_bytes_, bytes);
  claimed_bytes_ += bytes;
  claim.reserve_ = {this, Claim::Release{bytes}};
  return claim;
}

}  // namespace drover
