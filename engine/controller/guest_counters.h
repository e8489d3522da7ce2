#pragma once

#include <array>
#include <atomic>

#include "engine/nbd/nbd_server.h"
#include "engine/rpc/counters.h"

namespace drover {

// Counts the requests of a volume's NBD clients. Safe from any thread.
class GuestCounters {
 public:
  // The same export, counted. Its devices must go before this does.
  NbdExport around(NbdExport exported);
  v1::Counters read() const;
  std::uint64_t requests() const;
  // When the latest write or zeroing that succeeded began.
  std::optional<std::chrono::system_clock::time_point> last_write() const;

 private:
  class CountedDevice;
  struct Sums {
    std::atomic<std::uint64_t> requests;
    std::atomic<std::uint64_t> bytes;
    std::atomic<std::uint64_t> errors;
    std::atomic<std::uint64_t> nanoseconds;
  };
  // In the order of BlockOperation. The rest are not counted.
  static constexpr std::array kOperations{"read", "write", "zero", "flush"};

  const CountersOrigin origin_;
  std::array<Sums, kOperations.size()> sums_{};
  std::atomic<Clock::time_point> last_write_ = kNever;
};

}  // namespace drover
