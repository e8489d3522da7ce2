#include "engine/nbd/request_memory.h"

#include <algorithm>
#include <deque>

#include "sparse/base/range.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::uint64_t kGuestBytes = 256 * kMiB;
constexpr std::uint64_t kBytesPerServer = 128 * kMiB;
// malloc hands large blocks back to the kernel, and faulting them in again costs more than filling them.
constexpr std::size_t kMinSpareBytes = 64 * kKiB;
constexpr std::size_t kAllSpareBytes = 16 * kMiB;

struct SparePayloads {
  Mutex mutex;
  std::deque<Payload> newest_first GUARDED_BY(mutex);
  std::size_t bytes GUARDED_BY(mutex) = 0;
};

SparePayloads& spare_payloads() {
  static auto* const spares = new SparePayloads;
  return *spares;
}

}  // namespace

MemoryBudget& guest_memory() {
  static MemoryBudget budget{kGuestBytes};
  return budget;
}

std::unique_ptr<MemoryBudget> make_server_budget(MemoryBudget& shared) {
  return std::make_unique<MemoryBudget>(kBytesPerServer, &shared);
}

Payload allocate_payload(std::size_t size) {
  if (size >= kMinSpareBytes) {
    SparePayloads& spares = spare_payloads();
    const MutexLock lock{spares.mutex};
    const auto spare = std::ranges::find(spares.newest_first, size, &Payload::size);
    if (spare != spares.newest_first.end()) {
      Payload payload = std::move(*spare);
      spares.newest_first.erase(spare);
      spares.bytes -= size;
      return payload;
    }
  }
  return {std::make_unique_for_overwrite<std::byte[]>(size), size};  // NOLINT(*-avoid-c-arrays)
}

void recycle_payload(Payload payload) {
  if (payload.size < kMinSpareBytes || payload.size > kAllSpareBytes) return;
  SparePayloads& spares = spare_payloads();
  const MutexLock lock{spares.mutex};
  spares.bytes += payload.size;
  spares.newest_first.push_front(std::move(payload));
  for (; spares.bytes > kAllSpareBytes; spares.newest_first.pop_back())
    spares.bytes -= spares.newest_first.back().size;
}

}  // namespace drover
