#pragma once

#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "engine/nbd/block_device.h"
#include "sparse/net/socket.h"

namespace drover::nbd {

// One request, from its arrival until its reply has been written.
struct Exchange {
  std::uint64_t cookie = 0;
  std::uint16_t flags = 0;
  BlockRequest request;
  std::unique_ptr<std::byte[]> buffer;  // NOLINT(*-avoid-c-arrays): a vector would zero it first.
  std::vector<Interval> layout;
  std::string reply_head;
  Bytes reply_data;
};

// Writes replies on a thread of its own, many to a system call, so that a slow client holds up only itself.
// It also bounds what a connection has in flight. Destruction waits for every admitted request.
class ReplyQueue {
 public:
  explicit ReplyQueue(Socket& socket);
  ~ReplyQueue();

  // Waits for room, and returns an exchange whose request has a buffer of `payload_bytes`.
  std::unique_ptr<Exchange> admit(std::size_t payload_bytes);
  // Every admitted exchange comes back here, from any thread.
  void send(std::unique_ptr<Exchange> exchange);

 private:
  void write_replies();

  Socket& socket_;
  std::mutex mutex_;
  std::condition_variable has_room_;
  std::condition_variable has_replies_;
  std::vector<std::unique_ptr<Exchange>> ready_;
  std::size_t requests_in_flight_ = 0;
  std::size_t bytes_in_flight_ = 0;
  bool closing_ = false;
  std::jthread writer_;
};

}  // namespace drover::nbd
