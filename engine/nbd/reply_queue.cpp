#include "engine/nbd/reply_queue.h"

namespace drover::nbd {
namespace {

constexpr std::size_t kMaxRequestsInFlight = 256;
constexpr std::size_t kMaxBytesInFlight = 16 * kMiB;  // A larger request goes alone.
// malloc hands large blocks back to the kernel, and faulting them in again costs more than filling them.
constexpr std::size_t kLeastSpareBytes = 64 * kKiB;
constexpr std::size_t kAllSpareBytes = 8 * kMiB;

}  // namespace

Exchange::Exchange(ReplyQueue& owner, Payload buffer) : queue{owner}, payload{std::move(buffer)} {
  request.data = {payload.memory.get(), payload.size};
  request.layout = &layout;
}

Exchange::~Exchange() { queue.release(std::move(payload)); }

ReplyQueue::~ReplyQueue() {
  Plug::pull();
  MutexLock lock{mutex_};
  has_room_.wait(lock, [this] { return requests_in_flight_ == 0; });
  lock.unlock();
  outbox_->close();
}

std::unique_ptr<Exchange> ReplyQueue::admit(std::size_t payload_bytes) {
  const auto fits = [&] {
    return requests_in_flight_ == 0 || (requests_in_flight_ < kMaxRequestsInFlight &&
                                        bytes_in_flight_ + payload_bytes <= kMaxBytesInFlight);
  };
  MutexLock lock{mutex_};
  if (!fits()) {
    lock.unlock();
    Plug::pull();
    lock.lock();
    has_room_.wait(lock, fits);
  }
  ++requests_in_flight_;
  bytes_in_flight_ += payload_bytes;
  Payload payload{.size = payload_bytes};
  if (!spare_.empty() && spare_.back().size == payload_bytes) {
    payload = std::move(spare_.back());
    spare_.pop_back();
  }
  lock.unlock();
  // NOLINTNEXTLINE(*-avoid-c-arrays)
  if (!payload.memory) payload.memory = std::make_unique_for_overwrite<std::byte[]>(payload_bytes);
  return std::make_unique<Exchange>(*this, std::move(payload));
}

void ReplyQueue::release(Payload payload) {
  const MutexLock lock{mutex_};
  --requests_in_flight_;
  bytes_in_flight_ -= payload.size;
  has_room_.notify_one();
  if (payload.size < kLeastSpareBytes) return;
  if (!spare_.empty() && spare_.back().size != payload.size) spare_.clear();
  if ((spare_.size() + 1) * payload.size <= kAllSpareBytes) spare_.push_back(std::move(payload));
}

}  // namespace drover::nbd
