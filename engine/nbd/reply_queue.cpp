#include "engine/nbd/reply_queue.h"

namespace drover::nbd {
namespace {

constexpr std::size_t kMaxRequestsInFlight = 256;
constexpr std::size_t kMaxBytesInFlight = 16 * kMiB;  // A larger request goes alone.

}  // namespace

ReplyQueue::ReplyQueue(Socket& socket) : socket_{socket}, writer_{[this] { write_replies(); }} {}

ReplyQueue::~ReplyQueue() {
  const std::scoped_lock lock{mutex_};
  closing_ = true;
  has_replies_.notify_one();
}

std::unique_ptr<Exchange> ReplyQueue::admit(std::size_t payload_bytes) {
  {
    std::unique_lock lock{mutex_};
    has_room_.wait(lock, [&] {
      return requests_in_flight_ == 0 || (requests_in_flight_ < kMaxRequestsInFlight &&
                                          bytes_in_flight_ + payload_bytes <= kMaxBytesInFlight);
    });
    ++requests_in_flight_;
    bytes_in_flight_ += payload_bytes;
  }
  auto exchange = std::make_unique<Exchange>();
  exchange->buffer = std::make_unique_for_overwrite<std::byte[]>(payload_bytes);  // NOLINT(*-avoid-c-arrays)
  exchange->request.data = {exchange->buffer.get(), payload_bytes};
  exchange->request.layout = &exchange->layout;
  return exchange;
}

void ReplyQueue::send(std::unique_ptr<Exchange> exchange) {
  const std::scoped_lock lock{mutex_};
  ready_.push_back(std::move(exchange));
  has_replies_.notify_one();
}

void ReplyQueue::write_replies() {
  std::unique_lock lock{mutex_};
  while (true) {
    has_replies_.wait(lock, [this] { return !ready_.empty() || (closing_ && requests_in_flight_ == 0); });
    if (ready_.empty()) return;
    std::vector<std::unique_ptr<Exchange>> batch = std::exchange(ready_, {});
    lock.unlock();

    std::vector<Bytes> parts;
    std::size_t payload_bytes = 0;
    for (const auto& exchange : batch) {
      parts.push_back(bytes_of(exchange->reply_head));
      parts.push_back(exchange->reply_data);
      payload_bytes += exchange->request.data.size();
    }
    if (!socket_.write(parts)) socket_.interrupt();
    const std::size_t count = batch.size();
    batch.clear();

    lock.lock();
    requests_in_flight_ -= count;
    bytes_in_flight_ -= payload_bytes;
    has_room_.notify_one();
  }
}

}  // namespace drover::nbd
