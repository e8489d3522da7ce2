#pragma once

#include <cstdint>

#include "engine/device/block_device.h"
#include "engine/nbd/outbox.h"
#include "sparse/base/mutex.h"

namespace drover::nbd {

class ReplyQueue;

// Memory that is not zeroed first.
struct Payload {
  std::unique_ptr<std::byte[]> memory;  // NOLINT(*-avoid-c-arrays)
  std::size_t size = 0;
};

// One request, from its arrival until its reply, which is the message, has been written.
struct Exchange final : Message {
  Exchange(ReplyQueue& owner, Payload buffer);
  ~Exchange() override;

  ReplyQueue& queue;
  Payload payload;
  std::uint64_t cookie = 0;
  std::uint16_t flags = 0;
  BlockRequest request;
  std::vector<Interval> layout;
};

// Bounds what a connection has in flight, so that a slow client holds up only itself. Destruction waits for
// every admitted request.
class ReplyQueue {
 public:
  explicit ReplyQueue(Socket& socket) : outbox_{std::make_shared<Outbox>(socket)} {}
  ~ReplyQueue();

  // Waits for room, and returns an exchange whose request has a buffer of `payload_bytes`.
  std::unique_ptr<Exchange> admit(std::size_t payload_bytes);
  // From any thread.
  void send(std::unique_ptr<Exchange> exchange) { outbox_->post(std::move(exchange)); }

 private:
  friend Exchange;
  void release(Payload payload);

  const std::shared_ptr<Outbox> outbox_;
  Mutex mutex_;
  CondVar has_room_;
  std::size_t requests_in_flight_ = 0;
  std::size_t bytes_in_flight_ = 0;
  std::vector<Payload> spare_;  // All of one size.
};

}  // namespace drover::nbd
